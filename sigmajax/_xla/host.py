"""Code that runs at once on NumPy arrays in an eager call, and is traced under `jit` and `vmap`.

The algebra between two passes of the filter takes microseconds to run and seconds to compile.
Written with these functions, it is compiled only when it has to be.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from sigmajax._xla.sharding import vary_together

_T = TypeVar("_T")
_NUMPY = np.ndarray, np.generic


def is_traced(x: Any) -> bool:
    """Whether x stands for a value that is not known yet."""
    return isinstance(x, jax.core.Tracer)


def staging() -> bool:
    """Whether operations are being recorded for compiling, even those on constants."""
    return is_traced(checkpoint_name(np.int8(0), ""))  # The cheapest operation that JAX has.


def is_eager(tree: Any) -> bool:
    """Whether a call with these arguments is under no transformation."""
    return not (any(map(is_traced, jax.tree.leaves(tree))) or staging())


def known(flag: Any) -> bool:
    """Whether a flag is true and can be seen to be, as it cannot under `jit` or `vmap`."""
    try:
        return bool(flag)
    except jax.errors.ConcretizationTypeError:
        return False


def to_host(tree: _T) -> _T:
    """NumPy arrays in place of those whose values are known."""
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), tree)


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if these hold a JAX array, and NumPy if not."""
    for x in jax.tree.leaves(trees):
        if not isinstance(x, _NUMPY) and isinstance(x, jax.Array):  # Quick first.
            return jnp
    return np


def choose(flag: Any, new: _T, old: _T) -> _T:
    """One of two pytrees, by a single flag."""
    if not isinstance(flag, jax.Array):
        return new if flag else old
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), new, old)


def _varying_with(flag: Any, function: Callable[[], _T]) -> Callable[[], _T]:
    return lambda: vary_together((flag, function()))[1]


def branch(flag: Any, when_true: Callable[[], _T], when_false: Callable[[], _T]) -> _T:
    """`lax.cond`."""
    if not is_traced(flag):
        return when_true() if flag else when_false()
    return lax.cond(flag, _varying_with(flag, when_true), _varying_with(flag, when_false))


def one_of(index: Any, cases: Sequence[Callable[[], _T]]) -> _T:
    """`lax.switch`."""
    if not is_traced(index):
        return cases[index]()
    return lax.switch(index, [_varying_with(index, case) for case in cases])


def while_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: _T) -> _T:
    """`lax.while_loop`. Here too the state keeps its types, which NumPy would widen."""
    leaves, structure = jax.tree.flatten(state)
    if any(map(is_traced, leaves)):
        return lax.while_loop(condition, body, vary_together(state))
    narrow = [i for i, x in enumerate(leaves) if getattr(x, "dtype", None) == np.float32]
    while condition(state):
        state = body(state)
        if narrow:
            leaves = jax.tree.leaves(state)
            for i in narrow:
                leaves[i] = leaves[i].astype(np.float32, copy=False)
            state = jax.tree.unflatten(structure, leaves)
    return state


def each(function: Callable[[Any], _T], rows: Any, host_map: Any = map) -> _T:
    """`lax.map`, which on the host goes over the rows by `host_map`."""
    if namespace(rows) is jnp:
        return lax.map(function, rows)
    leaves, structure = jax.tree.flatten(rows)
    own = [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]
    results = host_map(function, own)
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def together(function: Callable[[Any], _T], rows: Any) -> _T:
    """`each`, vectorised if it is traced."""
    return jax.vmap(function)(rows) if namespace(rows) is jnp else each(function, rows)


def assign(array: Any, index: Any, value: Any) -> Any:
    """`array.at[index].set(value)`. A NumPy array is changed in place, so it must be one's own."""
    if namespace(array, index, value) is jnp:
        return jnp.asarray(array).at[index].set(value)
    array[index] = value
    return array


def unless_out_of_memory(function: Callable[[], _T], otherwise: Callable[[], _T]) -> _T:
    """`function()`, or `otherwise()` if NumPy or XLA cannot allocate what that needs."""
    try:
        return function()
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not (isinstance(error, MemoryError) or "out of memory" in str(error).lower()):
            raise
    return otherwise()


def or_nan(name: str, matrix: Any, *more: Any) -> Any:
    """A function of `linalg` that, as in JAX, gives NaN where NumPy would raise."""
    linalg = namespace(matrix, more).linalg
    try:
        return getattr(linalg, name)(matrix, *more)
    except np.linalg.LinAlgError:
        like = getattr(linalg, name)(np.eye(len(matrix), dtype=matrix.dtype), *more)
        return jax.tree.map(lambda x: x * np.nan, like)
