"""All that the package knows about the compiler, and its every use of JAX's internals."""

from sigmajax._xla.curvature import hessian
from sigmajax._xla.fusion import fuse, recomputed, when_any
from sigmajax._xla.sharding import call_sharded, vary_together, while_loop
from sigmajax._xla.tracing import Traced

__all__ = [
    "Traced",
    "call_sharded",
    "fuse",
    "hessian",
    "recomputed",
    "vary_together",
    "when_any",
    "while_loop",
]
