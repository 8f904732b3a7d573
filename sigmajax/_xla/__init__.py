"""All that the package knows about the compiler, and its every use of JAX's internals."""

from sigmajax._xla.affinity import is_affine, is_affine_in
from sigmajax._xla.closure import Closure, Static, snapshot
from sigmajax._xla.compiling import CAPACITY, compiled
from sigmajax._xla.concurrency import at_once, meanwhile, side_by_side
from sigmajax._xla.control import fallback, lean, sealed, tangent_only, unless_past, when_any
from sigmajax._xla.curvature import hessian, hessian_times
from sigmajax._xla.derivatives import jvp_of, with_rule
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
    one_of,
    or_nan,
    staging,
    to_host,
    together,
    unless_out_of_memory,
    while_loop,
)
from sigmajax._xla.indices import entries_kept, entries_read, looks_up, stray_indices
from sigmajax._xla.loops import as_constant, by_jacobian, without_derivative
from sigmajax._xla.narration import doing, narrated
from sigmajax._xla.settings import (
    callers_settings,
    holding,
    own_settings_throughout,
    with_own_settings,
)
from sigmajax._xla.sharding import vary_together
from sigmajax._xla.singularities import has_origin, level_at_origin, with_finite_logs
from sigmajax._xla.switch import preload
from sigmajax._xla.tangents import constant_in, nan_unless
from sigmajax._xla.tracing import Traced, depends_on, pick, shape_of
from sigmajax._xla.trees import static, tree_class
from sigmajax._xla.watching import READ_BY_JAX, attributes_among, watch

preload()
