"""All that the package knows about the compiler, and its every use of JAX's internals."""

from sigmajax._xla.affinity import is_affine, is_affine_in
from sigmajax._xla.closure import Closure, Static, snapshot
from sigmajax._xla.compiling import CAPACITY, compiled
from sigmajax._xla.concurrency import at_once, meanwhile, side_by_side
from sigmajax._xla.control import lean, sealed, unless_past, when_any
from sigmajax._xla.curvature import hessian
from sigmajax._xla.driving import run_on_host_or_compiled
from sigmajax._xla.fusion import fuse
from sigmajax._xla.host import (
    assign,
    branch,
    choose,
    each,
    is_eager,
    is_traced,
    known,
    namespace,
    or_nan,
    staging,
    to_host,
    together,
    unless_out_of_memory,
    while_loop,
)
from sigmajax._xla.indices import entries_kept, entries_read, looks_up, stray_indices
from sigmajax._xla.logarithms import with_finite_logs
from sigmajax._xla.loops import as_constant, by_jacobian, without_derivative
from sigmajax._xla.narration import doing, narrated
from sigmajax._xla.settings import callers_settings, own_settings_throughout, with_own_settings
from sigmajax._xla.sharding import vary_together
from sigmajax._xla.switch import preload
from sigmajax._xla.tracing import Traced, depends_on, pick, shape_of
from sigmajax._xla.trees import static, tree_class
from sigmajax._xla.watching import READ_BY_JAX, attributes_among, watch

__all__ = [
    "CAPACITY",
    "READ_BY_JAX",
    "Closure",
    "Static",
    "Traced",
    "as_constant",
    "assign",
    "at_once",
    "attributes_among",
    "branch",
    "by_jacobian",
    "callers_settings",
    "choose",
    "compiled",
    "depends_on",
    "doing",
    "each",
    "entries_kept",
    "entries_read",
    "fuse",
    "hessian",
    "is_affine",
    "is_affine_in",
    "is_eager",
    "is_traced",
    "known",
    "lean",
    "looks_up",
    "meanwhile",
    "namespace",
    "narrated",
    "or_nan",
    "own_settings_throughout",
    "pick",
    "run_on_host_or_compiled",
    "sealed",
    "shape_of",
    "side_by_side",
    "snapshot",
    "staging",
    "static",
    "stray_indices",
    "to_host",
    "together",
    "tree_class",
    "unless_out_of_memory",
    "unless_past",
    "vary_together",
    "watch",
    "when_any",
    "while_loop",
    "with_finite_logs",
    "with_own_settings",
    "without_derivative",
]

preload()
