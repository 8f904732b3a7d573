"""The choice between the fast path and the plain one, which uses only JAX's public interface."""

import functools
import importlib
import os
import warnings
from typing import Any

import jax

_FIRST, _LAST = (0, 10), (0, 12)
"""The first and the last version of JAX on which the fast path has passed the tests."""

_SWITCHES = """
    jax_debug_nans jax_debug_infs jax_disable_jit jax_custom_jvp3 jax_custom_vjp3 jax_remat3
    jax_scan3
""".split()
"""For debugging, and for implementations that are yet to come."""


@functools.cache
def _warn_once(cause: str) -> None:
    tested = " to ".join(f"{major}.{minor}" for major, minor in (_FIRST, _LAST))
    warnings.warn(
        f"sigmajax: {cause}, so it takes its plain path. The results are the same, but can take "
        f"ten times as long. Install a newer sigmajax or JAX {tested}, or set the environment "
        "variable SIGMAJAX_PLAIN=1 to silence this.",
        RuntimeWarning,
        stacklevel=2,
    )


@functools.cache
def _imported() -> Any:
    try:
        return importlib.import_module("sigmajax._xla.fast")
    except Exception as error:  # Whatever JAX has changed, it must cost no more than speed.
        _warn_once(f"its fast path cannot be imported on JAX {jax.__version__} ({error!r})")
        return None


def fast() -> Any:
    """The module of the fast path, or None if the plain path is to be taken."""
    if os.environ.get("SIGMAJAX_PLAIN", "") not in ("", "0"):
        return None
    if not _FIRST <= jax.__version_info__[:2] <= _LAST:
        _warn_once(f"this release has not been tested on JAX {jax.__version__}")
        return None
    return None if any(getattr(jax.config, name, False) for name in _SWITCHES) else _imported()
