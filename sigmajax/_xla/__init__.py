"""All that the package knows about the compiler, and its every use of JAX's internals."""

from sigmajax._xla.closure import Closure, snapshot
from sigmajax._xla.compiling import CAPACITY, compiled
from sigmajax._xla.curvature import hessian
from sigmajax._xla.fusion import fuse, recomputed, unless_past, when_any
from sigmajax._xla.host import (
    assign,
    branch,
    choose,
    each,
    is_bare,
    is_traced,
    known,
    namespace,
    or_nan,
    staging,
    to_host,
    together,
    while_loop,
)
from sigmajax._xla.loops import as_constant, by_jacobian
from sigmajax._xla.rewrites import product
from sigmajax._xla.sharding import vary_together
from sigmajax._xla.tracing import Traced, depends_on

__all__ = [
    "CAPACITY",
    "Closure",
    "Traced",
    "as_constant",
    "assign",
    "branch",
    "by_jacobian",
    "choose",
    "compiled",
    "depends_on",
    "each",
    "fuse",
    "hessian",
    "is_bare",
    "is_traced",
    "known",
    "namespace",
    "or_nan",
    "product",
    "recomputed",
    "snapshot",
    "staging",
    "to_host",
    "together",
    "unless_past",
    "vary_together",
    "when_any",
    "while_loop",
]
