"""Find a jump of the likelihood, which its gradient cannot see."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._xla import choose, each, namespace, while_loop

REACH = 0.25
"""The share of a parameter by which to look to either side. A switch in the fourth row is found."""

JUMP_ADVICE = (
    "The likelihood changes with {} in jumps, which the gradient cannot see. For a switching time, "
    'split the step there: see "A switching time" in the recipes.'
)

_HALVINGS = 16
"""They leave so short a stretch that it holds no more than one kink."""

_MOST_JUMPS = 2000
"""In the stretch. Finer steps are those of rounding, whose mean slope the gradient does see."""

_BEYOND_A_KINK = 10
"""The factor by which a jump exceeds what the change of slope across it could account for."""

_WORTH_FINDING = 0.01
"""Nats that the slopes leave unexplained over the whole stretch."""


class _End(NamedTuple):
    t: Array
    value: Array
    slope: Array


def _unexplained(a: _End, b: _End) -> Array:
    """How far the change between two ends is from what their slopes say."""
    return abs(b.value - a.value - (a.slope + b.slope) / 2 * (b.t - a.t))


def has_jump(value_and_slope: Callable[[Array], Any], rounding: Array) -> Array:
    """Whether a function jumps between -1 and 1. `rounding` bounds the error of its values.

    Halve the stretch towards what the slopes do not explain. That vanishes where the function is
    smooth, and shrinks with the stretch at a kink. At a jump it stays.
    """
    xp = namespace(rounding)

    def at(t: Array) -> _End:
        return _End(t, *value_and_slope(t))

    def halve(state: tuple[Array, _End, _End]) -> tuple[Array, _End, _End]:
        count, a, b = state
        middle = at((a.t + b.t) / 2)
        first_half = _unexplained(a, middle) > _unexplained(middle, b)
        return count + 1, *choose(first_half, (a, middle), (middle, b))

    ends = each(at, xp.array([-1, 1], rounding.dtype))
    a, b = (_End(*(x[i] for x in ends)) for i in range(2))
    whole = _unexplained(a, b)
    least = xp.where(whole > _WORTH_FINDING, xp.maximum(rounding, whole / _MOST_JUMPS), np.inf)
    _, a, b = while_loop(
        lambda state: (state[0] < _HALVINGS) & (_unexplained(*state[1:]) > least),
        halve,
        (xp.int32(0), a, b),
    )
    by_a_kink = abs(b.slope - a.slope) * (b.t - a.t) / 2
    found = _unexplained(a, b)
    return xp.isfinite(found) & (found > least) & (found > _BEYOND_A_KINK * by_a_kink)
