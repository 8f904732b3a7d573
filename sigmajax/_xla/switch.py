"""The choice between the fast path and the plain one, which uses only JAX's public interface."""

import functools
import importlib
import os
from typing import Any

import jax

_TESTED = (0, 10), (0, 12)
"""The first and the last version of JAX on which the fast path has passed the tests."""

_SWITCHES = """
    jax_debug_nans jax_debug_infs jax_disable_jit jax_custom_jvp3 jax_custom_vjp3 jax_remat3
    jax_scan3
""".split()
"""For debugging, and for implementations that are yet to come."""


@functools.cache
def _imported() -> Any:
    try:
        return importlib.import_module("sigmajax._xla.fast")
    except Exception:  # Whatever JAX has changed, it must cost no more than speed.
        return None


def fast() -> Any:
    """The module of the fast path, or None if the plain path is to be taken."""
    asked = os.environ.get("SIGMAJAX_PLAIN", "") not in ("", "0")
    tested = _TESTED[0] <= jax.__version_info__[:2] <= _TESTED[1]
    switched = any(getattr(jax.config, name, False) for name in _SWITCHES)
    return _imported() if tested and not (asked or switched) else None
