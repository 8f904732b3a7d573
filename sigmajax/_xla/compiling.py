"""`compiled`: `jit` with a bounded cache, and with as much optimisation as the work repays."""

import contextlib
import functools
import gc
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from sigmajax._xla.effort import EFFORT, Effort
from sigmajax._xla.host import is_traced, staging
from sigmajax._xla.narration import doing
from sigmajax._xla.settings import holding
from sigmajax._xla.sharding import call_sharded
from sigmajax._xla.switch import fast
from sigmajax._xla.tracing import Jaxpr, batch_sizes, inner_jaxprs, size

_F = TypeVar("_F", bound=Callable[..., Any])

CAPACITY = 32
"""Programs kept. Each holds megabytes, and memory maps of which a process has a limited number."""

_REPAYS_OPTIMISING, _REPAYS_REWRITING = 3e3, (3e4, 5e6)
"""On how many numbers each operation must be done, for LLVM's passes and for each `Effort`."""

_MUCH_WORK = 1e11
"""For so many operations on single numbers, even XLA's dearest passes are cheap."""


def _work(jaxpr: Jaxpr) -> np.ndarray:
    """Rough counts of the operations that are written, and of those done on single numbers."""
    total = np.zeros(2)
    for equation in jaxpr.eqns:
        params = equation.params
        bodies = [params["traced"].jaxpr] if "traced" in params else inner_jaxprs(equation)
        trips = 4 if equation.primitive.name == "while" else params.get("length", 1)
        trips *= math.prod(batch_sizes(params.get("levels", ()), [v.aval for v in equation.invars]))
        elements = max(map(size, (*equation.invars, *equation.outvars)), default=0)
        total += np.array([1, trips]) * sum(map(_work, bodies)) if bodies else (1, elements)
    return total


def _options(work: float, optimise: bool) -> dict[str, Any] | None:
    """XLA's options. Optimising doubles the time to compile, and divides that to run by four."""
    if not fast() or work > _MUCH_WORK:
        return None
    options: dict[str, Any] = {"xla_llvm_disable_expensive_passes": True}
    options["xla_backend_optimization_level"] = int(optimise)
    if jax.__version_info__[:2] == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
    return options


_PAUSING = threading.Lock()
"""Held by the one call that has paused the garbage collector, and is to start it again."""


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and would spend a tenth of its time on it."""
    with contextlib.ExitStack() as afterwards:
        if _PAUSING.acquire(blocking=False):
            afterwards.callback(_PAUSING.release)
            if gc.isenabled():
                afterwards.callback(gc.enable)
                gc.disable()
        yield


@dataclass
class _Slot:
    """Holds the only reference to a jitted function, so JAX frees its code when this is dropped."""

    function: Any = None
    lock: Any = field(default_factory=threading.RLock)


@functools.lru_cache(maxsize=CAPACITY)
def _slot(key: Hashable) -> _Slot:
    return _Slot()


def _first_call(body: Any, leaves: list[Any], eager: bool, repeats: int) -> tuple[Any, Any]:
    """The function, jitted with the effort that its work repays, and its results."""
    written, done = _work(jax.jit(body).trace(*leaves).jaxpr.jaxpr) if eager else (0, np.inf)
    work = repeats * done if jax.default_backend() == "cpu" else np.inf
    passes = _options(work, optimise=work > _REPAYS_OPTIMISING * written)
    function = jax.jit(body, compiler_options=passes)
    with holding(EFFORT, Effort(sum(work > least * written for least in _REPAYS_REWRITING))):
        return function, function(*leaves)


def _types_of(leaves: list[Any]) -> Any:
    """Their shapes and types."""
    return tuple([(getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves])


def compiled(function: _F, *, repeats: int = 1) -> _F:
    """`jit`, with the keyword arguments static. `repeats` weighs the work of one that is looped."""

    @functools.wraps(function)
    def run(*args: Any, **options: Any) -> Any:
        if not (jax.config.jax_debug_nans or jax.config.jax_debug_infs):  # type: ignore[attr-defined]
            return call(args, options)
        # NaN marks what is missing and carries a failure. The user's lines are replayed later.
        with jax.debug_nans(False), jax.debug_infs(False):
            return call(args, options)

    def call(args: Any, options: dict[str, Any]) -> Any:
        leaves, structure = jax.tree.flatten(args)

        def body(*leaves: Any) -> Any:
            return call_sharded(
                partial(function, **options), *jax.tree.unflatten(structure, leaves)
            )

        body.__name__ = function.__name__
        if staging():
            with _collector_paused():
                return jax.jit(body, inline=True)(*leaves)
        eager = not any(map(is_traced, leaves))
        kinds = structure, _types_of(leaves), eager, bool(fast())
        slot = _slot((function, tuple(options.items()), kinds))
        if slot.function is None:
            with slot.lock:  # One thread compiles, and any others wait for it.
                if slot.function is None:
                    with _collector_paused(), doing("compiling"):
                        slot.function, results = _first_call(body, leaves, eager, repeats)
                    return results
        return slot.function(*leaves)

    return run  # type: ignore[return-value]
