"""Measure what rounding does to the filter.

To store a belief is to add a little noise to it in every row. So the filter is run again with that
noise made larger, and the growth of its predictions' variances shows what the real noise does.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._beliefs import Belief, Noise
from sigmajax._engines.engine import Engine
from sigmajax._linalg import precision
from sigmajax._problem.problem import Problem
from sigmajax._system.measurement import Update
from sigmajax._system.series import Series
from sigmajax._system.system import Row, Step, System
from sigmajax._xla import to_host
from sigmajax.rules._base import Rule

KEPT_DIGITS = 0.3
"""The share of its digits that a variance must keep: nearly five in float64, and two in float32."""

SHIFT = 4
"""So many times that relative error is allowed in the log-likelihood, and in a mean over its sd."""

_VISIBLE = 0.1
"""The noise is enlarged until what is allowed would make log variances grow by so much. That is
far above their own rounding, and still in proportion to the noise."""


class _Rows(NamedTuple):
    spread: Array
    """(T, d), the logarithm of each entry's predicted variance, but for a constant."""
    of_y: Array
    """(T, d), the square of each y over that variance."""
    of_signal: Array
    """(T, d), the variance of each signal over that."""
    sizes: Array
    """(T, n), the sizes of the states' means."""


def _with_noise(x: Belief, variances: Array) -> Belief:
    return x.plus(Noise(jnp.diag(variances), jnp.diag(jnp.sqrt(variances))))


def is_lost_in_update(condition: Callable[[Belief], Update], x: Belief, update: Update) -> Array:
    """Whether the rounding of a covariance x shows in its `update`, which is `condition(x)`."""
    share = _VISIBLE * precision(x.mean.dtype) / precision(x.mean.dtype, KEPT_DIGITS)
    blurred = condition(_with_noise(x, share * x.variances()))
    states = blurred.state.variances() > (1 + _VISIBLE) * update.state.variances()
    return states.any() | (jnp.abs(blurred.spreads()[0] - update.spreads()[0]) > _VISIBLE).any()


def _blurred(engine: Engine, system: System, series: Series, shares: Array) -> _Rows:
    """With noises whose variances are `shares` (3, n) of a prediction's squared means and of its
    variances. The last share is of those variances too, and is added after the update."""

    def predict(rule: Rule, row: Row, x: Belief) -> Any:
        prediction = system.predict(rule, row, x)
        x = prediction.predicted
        added = shares[0] * x.mean**2 + shares[1] * jnp.abs(x.variances())
        return prediction._replace(predicted=_with_noise(x, added))

    def update(rule: Rule, row: Row, x: Belief) -> Any:
        found = system.update(rule, row, x)
        state = _with_noise(found.state, shares[2] * jnp.abs(x.variances()))
        return replace(found, state=state.compact())

    def keep(row: Row, step: Step) -> _Rows:
        update, (spread, precisions, variances) = step.update, step.update.spreads()
        of_y, of_signal = update.h.mean**2 * precisions, variances * precisions
        return _Rows(spread, of_y, of_signal, jnp.abs(update.state.mean))

    return engine.first_pass(replace(system, predict=predict, update=update), series, keep).kept


class Trial:
    """The runs for one problem, which all share their compiled code."""

    def __init__(self, problem: Problem, params: Any) -> None:
        self.problem = problem.inside().with_series(about=None, predicts_tail=False)
        self.params, dtype = params, problem.series.ys.dtype
        self.n, self.in_roots = problem.model.n, problem.engine.in_roots
        self.allowed, eps = precision(dtype, KEPT_DIGITS), precision(dtype)
        # The error that a shift of the mean, or of a root, makes is the root of the growth.
        self.of_shift = _VISIBLE * (eps / 2 / (SHIFT * self.allowed)) ** 2
        self.of_variance = self.of_shift if self.in_roots else _VISIBLE * eps / self.allowed
        self.exact = self._run(0, 0)

    def _run(self, means: Any, variances: Any) -> _Rows:
        ys = self.problem.series.ys
        shares = np.zeros((*ys.shape[:-2], 3, self.n), ys.dtype)
        shares[..., 0, :], shares[..., 1, :] = means * self.of_shift, variances * self.of_variance
        shares[..., 2, :] = variances * self.of_shift
        return to_host(self.problem.each(_blurred, self.params, shares))

    def loss(self, means: Any, variances: Any) -> float:
        """What the rounding of the flagged means and variances does, over what is allowed."""
        blurred = self._run(means, variances).spread
        with np.errstate(invalid="ignore"):
            change = np.subtract(blurred, self.exact.spread, dtype=float)
        growth = np.nan_to_num(change, posinf=0, neginf=0)
        growth += variances * self.of_variance * np.nan_to_num(self.exact.of_signal)
        if self.in_roots or not np.any(variances):
            return float(abs(growth.sum())) / _VISIBLE
        return float(np.sqrt((growth**2).sum())) / _VISIBLE  # These errors have either sign.

    def loss_in_y(self) -> np.ndarray:
        """What the rounding of each column of the measurements does, over what is allowed."""
        of_y = np.nan_to_num(self.exact.of_y.astype(float))
        return of_y.reshape(-1, of_y.shape[-1]).sum(0) * self.of_shift / _VISIBLE

    def worst_state(self) -> int:
        """The one whose mean's rounding does most, found by halving."""
        states = np.arange(self.n)
        while len(states) > 1:
            halves = np.array_split(states, 2)
            states = max(halves, key=lambda half: self.loss(np.isin(range(self.n), half), 0))
        return int(states[0])
