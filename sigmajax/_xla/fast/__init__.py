"""Every use of JAX's internals. `switch.fast` imports this, and all works without it."""

from sigmajax._xla.fast import checking
from sigmajax._xla.fast.primitive import bind, without_gradients
from sigmajax._xla.fast.programs import custom_rule, without_literals

__all__ = ["bind", "checking", "custom_rule", "without_gradients", "without_literals"]
