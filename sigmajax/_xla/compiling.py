"""`compiled`: `jit` with a bounded cache, and with as much optimisation as the work repays."""

import contextlib
import functools
import gc
import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

from sigmajax._xla.fusion import as_written
from sigmajax._xla.host import is_traced, staging
from sigmajax._xla.kernel import TESTED
from sigmajax._xla.sharding import call_sharded
from sigmajax._xla.tracing import size

_F = TypeVar("_F", bound=Callable[..., Any])

CAPACITY = 32
"""Programs kept. Each holds megabytes, and memory maps of which a process has a limited number."""

_LITTLE_WORK, _MUCH_WORK = 8e6, 3e8
"""In operations on single numbers. Unoptimised code does the first in a few milliseconds."""


def _work(jaxpr: Jaxpr) -> float:
    """A rough count of operations."""
    total = 0.0
    for equation in jaxpr.eqns:
        params = equation.params
        bodies = [params["traced"].jaxpr] if "traced" in params else list(jaxprs_in_params(params))
        trips = 10 if equation.primitive.name == "while" else params.get("length", 1)
        for mapped in params.get("levels", ()):
            trips *= equation.invars[mapped.index(True)].aval.shape[0]  # type: ignore[attr-defined]
        elements = max(map(size, (*equation.invars, *equation.outvars)), default=0)
        total += trips * sum(map(_work, bodies)) if bodies else elements
    return total


def _options(work: float) -> dict[str, Any] | None:
    """XLA's options. Optimising doubles the time to compile, and divides that to run by four."""
    if not TESTED or jax.default_backend() != "cpu" or work > _MUCH_WORK:
        return None
    options: dict[str, Any] = {"xla_llvm_disable_expensive_passes": True}
    options["xla_backend_optimization_level"] = int(work > _LITTLE_WORK)
    if jax.__version_info__[:2] == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
    return options


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and would spend a tenth of its time on it."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


@functools.lru_cache(maxsize=CAPACITY)
def _slot(key: Hashable) -> list[Callable[..., Any]]:
    """Holds the only reference to a jitted function, so JAX frees its code when this is dropped."""
    return []


def compiled(function: _F, *, repeats: int = 1) -> _F:
    """`jit`, with the keyword arguments static. `repeats` weighs the work of one that is looped."""

    @functools.wraps(function)
    def run(*args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)

        def body(*leaves: Any) -> Any:
            return call_sharded(partial(function, **options), *structure.unflatten(leaves))

        body.__name__ = function.__name__
        if staging():
            return jax.jit(body, inline=True)(*leaves)
        bare = not any(map(is_traced, leaves))
        types = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        slot = _slot((function, structure, tuple(options.items()), types, bare))
        if slot:
            return slot[0](*leaves)
        with _collector_paused():
            work = repeats * _work(jax.jit(body).trace(*leaves).jaxpr.jaxpr) if bare else math.inf
            slot.append(jax.jit(body, compiler_options=_options(work)))
            with as_written(work <= _LITTLE_WORK and jax.default_backend() == "cpu"):
                return slot[0](*leaves)

    return run  # type: ignore[return-value]
