"""Factoring and solving small matrices."""

from sigmajax._linalg.factor import (
    checked,
    cholesky,
    choose,
    diagonal,
    log_det,
    symmetrize,
    whitener,
    with_value,
)
from sigmajax._linalg.gaussian import Gaussian, wrap

__all__ = [
    "Gaussian",
    "checked",
    "cholesky",
    "choose",
    "diagonal",
    "log_det",
    "symmetrize",
    "whitener",
    "with_value",
    "wrap",
]
