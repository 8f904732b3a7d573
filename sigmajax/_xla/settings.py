"""JAX's settings under which the library's own arithmetic runs, whatever the caller has chosen.

The equations are written with NumPy's broadcasting and promotion. A caller who forbids those still
has the model's functions traced under that ban. Products have full precision, where a GPU would
round their operands to ten bits. So have the model's own, unless the caller has chosen another.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

_F = TypeVar("_F", bound=Callable[..., Any])
_T = TypeVar("_T")

_OWN = {
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "default_matmul_precision": "highest",
}

_CALLERS: contextvars.ContextVar[dict[str, Any] | None] = contextvars.ContextVar(
    "the caller's settings", default=None
)
"""The settings that the library has replaced."""


@contextlib.contextmanager
def holding(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[Any]:
    """A context in which the variable has this value."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


@contextlib.contextmanager
def _set(settings: dict[str, Any], replaced: dict[str, Any] | None) -> Iterator[None]:
    with holding(_CALLERS, replaced), contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


def _now() -> dict[str, Any]:
    return {name: getattr(jax, name).value for name in _OWN}


def for_another_thread(job: Callable[[], _T]) -> Callable[[], _T]:
    """The job with these settings and the context variables, which no new thread inherits."""
    return functools.partial(contextvars.copy_context().run, _set(_now(), _CALLERS.get())(job))


def with_own_settings(function: _F) -> _F:
    """For each way into the library: a public call, or a rule that JAX calls later."""

    @functools.wraps(function)
    def run(*args: Any, **options: Any) -> Any:
        if (now := _now()) == _OWN:
            return function(*args, **options)
        chosen = {name: value for name, value in now.items() if value is not None}
        with _set(_OWN, chosen):
            return function(*args, **options)

    return run  # type: ignore[return-value]


def own_settings_throughout() -> Any:
    """A decorator, for what hands the user's code arguments of types that the library chose."""
    return _set(_OWN, None)


def callers_settings() -> contextlib.AbstractContextManager[None]:
    """For a call of the user's own code."""
    return _set(_CALLERS.get() or {}, None)
