"""Factoring and solving small matrices."""

from sigmajax._linalg.factor import (
    PIVOT_DIGITS,
    as_matrix,
    as_variances,
    checked,
    cholesky,
    diagonal,
    log_det,
    product,
    root_or_zero,
    symmetrize,
    whitener,
    with_value,
    without,
)
from sigmajax._linalg.gaussian import Gaussian, wrap
from sigmajax._linalg.precision import HALF_THE_DIGITS, precision
from sigmajax._linalg.roots import Root
from sigmajax._linalg.rotations import any_root, eliminate, lower_root, rounding_of
from sigmajax._linalg.scaling import flatness, positive_part, unit_scale
from sigmajax._linalg.solving import Factored, expected_log_density, log_norms, observed_block
