"""Every use of JAX's internals. `switch.fast` imports this, and all works without it."""

from sigmajax._xla.fast import checking
from sigmajax._xla.fast.literals import without_literals
from sigmajax._xla.fast.members import is_known_batch, on_members
from sigmajax._xla.fast.primitive import bind, without_gradients
from sigmajax._xla.fast.programs import bodies_with_rule, custom_rule, hoist
from sigmajax._xla.fast.zeros import tangent_only
