"""Small-matrix algebra, and all that the package knows about making XLA fast."""

from sigmajax._linalg.curvature import hessian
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
from sigmajax._linalg.fusion import fuse, recomputed, when_any
from sigmajax._linalg.sharding import call_sharded, vary_together, while_loop
from sigmajax._linalg.tracing import Traced

__all__ = [
    "Traced",
    "call_sharded",
    "checked",
    "cholesky",
    "choose",
    "diagonal",
    "fuse",
    "hessian",
    "log_det",
    "recomputed",
    "symmetrize",
    "vary_together",
    "when_any",
    "while_loop",
    "whitener",
    "with_value",
]
