"""Small-matrix algebra, and all that the package knows about making XLA fast."""

from sigmajax._linalg.factor import (
    checked,
    cholesky,
    diagonal,
    log_det,
    symmetrize,
    whitener,
    with_value,
)
from sigmajax._linalg.fusion import fuse, when_any
from sigmajax._linalg.curvature import hessian
from sigmajax._linalg.tracing import Traced

__all__ = [
    "Traced",
    "checked",
    "cholesky",
    "diagonal",
    "fuse",
    "hessian",
    "log_det",
    "symmetrize",
    "when_any",
    "whitener",
    "with_value",
]
