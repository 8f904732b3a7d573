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
    """The module of the fast path, or what importing it raised."""
    try:
        return importlib.import_module("sigmajax._xla.fast")
    except Exception as error:  # Whatever JAX has changed, it must cost no more than speed.
        return error


def _declined() -> bool:
    asked = os.environ.get("SIGMAJAX_PLAIN", "") not in ("", "0")
    return asked or any(getattr(jax.config, name, False) for name in _SWITCHES)


def _is_tested() -> bool:
    return _FIRST <= jax.__version_info__[:2] <= _LAST


def preload() -> None:
    """Import the fast path now. It loads parts of JAX that change the key of every `jit`'s cache,
    so a later import would have all of them trace and compile again."""
    if _is_tested() and not _declined():
        _imported()


def fast() -> Any:
    """The module of the fast path, or None if the plain path is to be taken."""
    if _declined():
        return None
    if not _is_tested():
        _warn_once(f"this release has not been tested on JAX {jax.__version__}")
        return None
    if isinstance(module := _imported(), Exception):
        _warn_once(f"its fast path cannot be imported on JAX {jax.__version__} ({module!r})")
        return None
    return module
