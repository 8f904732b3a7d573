"""All that an optimiser and a verdict know of the model and the data."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._engines.engine import Engine
from sigmajax._linalg import diagonal
from sigmajax._model.stepping import Integration
from sigmajax._options import MOST_NUMBERS
from sigmajax._problem.padding import halves
from sigmajax._problem.problem import Problem
from sigmajax._system.series import Series
from sigmajax._system.system import System
from sigmajax._xla import to_host, tree_class
from sigmajax.estimation.gradients._score import GRADIENTS, forward_mode
from sigmajax.estimation.gradients._singular import blocked
from sigmajax.estimation.optimizers._loop import Point
from sigmajax.inference._runs import row_terms, total_log_likelihood
from sigmajax.inference.failures._precision import warn_of_failure
from sigmajax.inference.failures._slopes import describe_slope
from sigmajax.inference.failures._width import start_width

ToParams = Callable[[Array], Any]

NUDGE = 0.01
"""A share of a number's size: enough to show what depends on it, and small enough to be linear."""

_ROUNDING_MARGIN = 10
"""The factor by which the error of a log-likelihood may exceed its usual size."""

_SECONDS_PER_ROW, _SECONDS_PER_CUBED_STATE, _SECONDS_PER_ENTRY = 2e-6, 1e-8, 1e-7
"""The time of a likelihood, within a factor of three for the models in the benchmarks."""


def _features(engine: Engine, system: System, series: Series) -> Any:
    return engine.features(system, series, jax.lax.stop_gradient).kept


@tree_class
class Likelihood:
    """The log-likelihood as a function of the parameters."""

    _problem: Problem
    _counted: Any = None
    """In one of the `halves`, the series that count."""

    def value(self, params: Any) -> Array:
        """The log-likelihood of all the data."""
        return total_log_likelihood(self._problem, params)

    def terms(self, params: Any) -> Array:
        """Each row's term of it."""
        return to_host(row_terms(self._problem, jax.tree.leaves(params)).rows)

    def with_gradient(self, to_params: ToParams, z: Array, method: str) -> Point:
        """The value at `to_params(z)`, and its gradient in z."""
        return GRADIENTS[method](self._problem, to_params, z)

    def with_information(self, to_params: ToParams, z: Array, method: str) -> Point:
        """The value, the gradient and the expected information, which needs `has_forward_mode`."""
        if method == "autodiff":
            return forward_mode(self._problem, to_params, z, self._counted)
        if (point := self.with_gradient(to_params, z, method)).information is not None:
            return point
        return Point(*point[:3], *forward_mode(self._problem, to_params, z)[3:])

    def blocked(self, to_params: ToParams, z: Array) -> Array:
        """Which of P0, Q and R lack an inverse that EM and Fisher's identity need."""
        return blocked(self._problem, to_params, z)

    def is_inaccurate(self, params: Any) -> Any:
        """`Point.inaccurate`, which otherwise only a pass with the information tells."""
        return self._problem.engine.is_inaccurate(self._problem.runner(jax.tree.leaves(params)))

    def simplified(self, flag: Any) -> "Likelihood":
        """If the flag is true, a rougher one that is never inaccurate, in the same code."""
        return Likelihood(replace(self._problem, engine=self._problem.engine.simplified(flag)))

    def halves(self) -> "list[Likelihood]":
        """For pooled series in an eager call, two that share their code, for `with_information`."""
        parts = halves(self._problem.series)
        return [Likelihood(replace(self._problem, series=x), flags) for x, flags in parts]

    def skipped(self) -> "Likelihood":
        """In an eager call, one with the same code that skips all the rows, if it can."""
        length = self._problem.series.length
        nothing = None if length is None else np.zeros_like(to_host(length))
        return Likelihood(self._problem.with_series(length=nothing))

    def halved(self, params: Any) -> "Likelihood | None":
        """The likelihood with twice the substeps in its differential equations, if it has any."""
        asked = self._problem.model.source.integration
        if not asked.used:
            return None
        return Likelihood(self._problem.retraced(params, Integration(2, asked.adjustable)))

    def closed(self, params: Any) -> "Likelihood":
        """Under the user's `jit`, the same with all the numbers that it reads as its leaves."""
        return Likelihood(self._problem.retraced(params, Integration(), closed=True))

    def responses(self, params: Any) -> tuple[Array, Array]:
        """At a typical state and row, the model's means, and the log sizes of Q, P0 and R."""
        series, system = self._problem.series, self._problem.system(params)
        middle = *[0] * (series.ys.ndim - 2), jnp.min(series.rows()) // 2
        u = jax.tree.map(lambda x: jnp.nan_to_num(x[middle], nan=1), series.inputs)
        m0, P0 = system.prior
        transition = system.transition.at(u)
        measurement = system.measurement
        x = m0 + NUDGE * (jnp.abs(m0) + 1)
        variances = diagonal(transition.spread(x)), diagonal(P0), measurement.variances(x, u)
        means = jnp.concatenate([x, transition.f(x), measurement.h.at(u)(x)])
        return means, jnp.log(jnp.stack([each.sum() for each in variances]))

    def has_arbitrary_start(self, params: Any, other_params: Any) -> Array:
        """Whether it depends on a wide P0 that the parameters do not set."""
        leaves = map(jax.tree.leaves, (params, other_params))
        return to_host(start_width(self._problem, *leaves).arbitrary)

    def warn_of_failure(self, params: Any, value: Array) -> None:
        """In an eager call, name the cause of a value of -inf, or of digits that were lost."""
        warn_of_failure(self._problem, jax.tree.leaves(params), value)

    def describe_slope(self, to_params: ToParams, z: Array) -> str:
        """In an eager call, why the gradient is not finite."""
        return describe_slope(self._problem, to_params, z)

    @property
    def has_step(self) -> bool:
        """Whether it integrates a differential equation in substeps."""
        return self._problem.model.source.integration.used

    @property
    def ys(self) -> Array:
        """The measurements, with NaN for all that is missing."""
        return to_host(self._problem.series.ys)

    @property
    def has_forward_mode(self) -> bool:
        """Whether the model can be differentiated in forward mode."""
        return self._problem.model.forward

    @property
    def modes(self) -> tuple[bool, bool]:
        """Whether it can be differentiated in forward mode, and in reverse mode."""
        return self._problem.model.forward, self._problem.model.reverse

    @property
    def suits_threads(self) -> bool:
        """Whether several passes may run at once."""
        return not self._problem.model.calls_back and jax.default_backend() == "cpu"

    def count(self) -> Array:
        """The number of measurements."""
        return ((ys := self.ys) == ys).sum().astype(ys.dtype)

    def count_of_features(self, params: Any, free: int) -> int:
        """How many numbers `with_information` holds for each of so many parameters.

        That is at most d + 1 for each entry. They are only counted if so many would be too many.
        """
        problem, ys = self._problem, self._problem.series.ys
        if not isinstance(most := ys.size * (ys.shape[-1] + 1), int):  # An export has no size.
            return 0
        if most * free < MOST_NUMBERS:
            return most
        found = jax.eval_shape(partial(problem.each, _features), params)
        return sum(x.size for x in jax.tree.leaves(found))

    def diffuse_states(self) -> int:
        """How many are integrated out, in all the series together."""
        return len(self._problem.model.outline.diffuse) * self._problem.count_of_series()

    def rounding(self) -> Array:
        """A generous bound on the rounding error of the value.

        The rows' errors add like a random walk, and a row may lose half its digits.
        """
        count = self.count() + 1
        return _ROUNDING_MARGIN * (np.finfo(count.dtype).eps * count) ** 0.5

    def seconds(self) -> float:
        """A rough count of the time of a value, which never goes by the clock."""
        rows = self._problem.count_of_series() * int(to_host(self._problem.series.rows()).max())
        n, d = self._problem.model.n, self._problem.model.d
        each = _SECONDS_PER_ROW + _SECONDS_PER_CUBED_STATE * n**3 + _SECONDS_PER_ENTRY * d
        return rows * each * self._problem.engine.passes()
