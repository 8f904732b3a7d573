"""How wide P0 is, against the noise that reaches the first measurement."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import diagonal
from sigmajax._problem.problem import Problem
from sigmajax._xla import compiled

WIDE = 1e3
"""A ratio of variances. A prior that is so much wider than the noise stands for ignorance."""


class Width(NamedTuple):
    """What can be told of P0 without running the filter."""

    greatest: Array
    """A rough ratio of its variances to the noise, which errs on the high side."""
    arbitrary: Array
    """Whether some variance is `WIDE`, and was chosen by the user and not by the parameters."""


def start_width(problem: Problem, params: Any, other_params: Any) -> Width:
    """The width at `params`. A variance that is the same at `other_params` counts as chosen."""
    return _width(problem.with_series(about=None, predicts_tail=False), params, other_params)


@compiled
def _width(problem: Problem, params: Any, other_params: Any) -> Width:
    system, leading = problem.system(params), (0,) * (problem.series.ys.ndim - 1)
    (m0, P0), u = system.prior, jax.tree.map(lambda x: x[leading], problem.series.inputs)
    transition, measurement = system.transition.at(u), system.measurement
    variances, Q = diagonal(P0), diagonal(transition.spread(m0))

    offsets = jnp.vstack([0 * m0, *(jnp.diag(jnp.sqrt(x)) for x in (variances, Q))])
    signals = jax.vmap(measurement.h.at(u))(m0 + offsets)
    from_P0, from_Q = jnp.split((signals[1:] - signals[0]) ** 2, 2)
    # An R that depends on the state may vanish at m0, as it does before a first dose.
    R = jnp.fmax(*(measurement.resolution(x, u) for x in (m0, transition.f(m0))))
    noise = R + jnp.nan_to_num(from_Q).max(0)

    chosen = variances == diagonal(problem.system(other_params).prior.cov)
    arbitrary = (chosen[:, None] & (from_P0 > WIDE * noise)).any()
    return Width((jnp.fmax(from_P0, variances.max()) / noise).max(), arbitrary)
