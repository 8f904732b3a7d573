"""Forecasts from every origin in the data, set beside what then happened."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._engines.engine import Engine
from sigmajax._linalg import Gaussian, wrap
from sigmajax._model.checks import warn
from sigmajax._model.state_space import Model
from sigmajax._options import check_count, check_size
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._report import Report, normal_quantile, report
from sigmajax._system.predictive import Predictive, entry_keys
from sigmajax._system.series import Series
from sigmajax._system.system import System
from sigmajax._xla import compiled, is_eager, is_traced, with_own_settings
from sigmajax.inference._forecast import central_interval
from sigmajax.inference._runs import SEED, Found, run
from sigmajax.rules._base import Rule
from sigmajax.rules._iterated import Iterated

_MOST_COLUMNS = 6
"""Of errors in a summary. With more measurements, one column stands for all."""


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the first axis, of the values that are not NaN."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, 0) / (~np.isnan(values)).sum(0)


@compiled
def _tails(rows: Predictive, ys: Array) -> Array:
    return jax.vmap(Predictive.tails)(rows, ys)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Backtest:
    """The result of `backtest`. Entry `[k, j]` is for row k + j, given the rows before k.

    Attributes:
        means: (T, steps, d), of the measurements.
        covs: (T, steps, d, d), with the noise.
        log_densities: (T, steps), of the entries that were measured. It is 0 if none was.
        errors: (T, steps, d), the measurements less `means`, and NaN for those that are missing.
    """

    means: Array
    covs: Array
    log_densities: Array
    errors: Array
    _measured: Array
    _prediction: Predictive | None
    """What the intervals need, where y is not Gaussian."""

    @with_own_settings
    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends (T, steps, d) of each measurement's central interval, as in `forecast`."""
        return central_interval(Gaussian(self.means, self.covs), self._prediction, level)

    def _by_horizon(self, values: Any) -> np.ndarray:
        """Values (origins, steps, d) for the entries that count, and NaN for the others."""
        if is_traced(self.means):
            raise TypeError("A backtest must be summarised outside jit and vmap.")
        counts = ~np.isnan(self._measured) & ~np.isnan(self.log_densities)[..., None]
        return np.where(counts, values, np.nan).reshape(-1, *counts.shape[-2:])

    @with_own_settings
    def _is_inside(self, level: float) -> Any:
        """Whether each measurement is in its interval. Its tails tell that without a search."""
        quantile, errors = normal_quantile(level), np.asarray(self.errors)
        if self._prediction is None:
            return errors**2 <= quantile**2 * np.diagonal(self.covs, 0, -2, -1)
        # An angle counts where it is nearest to its prediction, and a count exactly as it is.
        nearest = np.asarray(self.means) + errors
        y = np.where(np.abs(nearest - self._measured) > np.pi, nearest, self._measured)
        rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[y.ndim - 1 :]), (self._prediction, y))
        below, upto = np.moveaxis(np.reshape(_tails(*rows), (*y.shape, 2)), -1, 0)
        return (upto >= (1 - level) / 2) & (below < (1 + level) / 2)

    def _root_mean_square(self, values: Any) -> np.ndarray:
        return np.sqrt(_mean(self._by_horizon(values) ** 2))

    def summary(self, level: float = 0.95) -> Report:
        """For each horizon, the RMS error, the mean log density and the intervals' coverage.

        Args:
            level: That of the intervals.

        Returns:
            Text to print, which a notebook shows as a table. Pooled series count together.
        """
        errors = self._by_horizon(self.errors)
        covered = self._by_horizon(self._is_inside(level))
        rows = ~np.isnan(covered).all(-1)
        densities = np.where(rows, np.reshape(self.log_densities, rows.shape), np.nan)

        def together(values: np.ndarray) -> np.ndarray:
            return _mean(values.swapaxes(1, 2).reshape(-1, values.shape[1]))

        names, rms = ["RMS error"], [np.sqrt(together(errors**2))]
        if 1 < (d := errors.shape[-1]) <= _MOST_COLUMNS:
            names, rms = [f"RMS error, y[{j}]" for j in range(d)], np.sqrt(_mean(errors**2)).T
        table = [["rows ahead", "forecasts", *names, "mean log density", f"in {100 * level:g}%"]]
        columns = rows.sum(0), _mean(densities), together(covered), *rms
        for j, (count, density, share, *own) in enumerate(zip(*columns, strict=True)):
            shown = *(f"{x:.5g}" for x in (*own, density)), f"{share:.1%}"
            table.append([str(j + 1), str(count), *(x if count else "-" for x in shown)])
        heading = "Forecasts from every origin, with the parameters taken as known."
        return report([heading, *self._failures()], table)

    def _failures(self) -> list[str]:
        failed = np.isneginf(self.log_densities).reshape(-1, self.log_densities.shape[-1])
        if not failed.any():
            return []
        return [
            f"{failed.sum()} of the forecasts failed, at horizons from "
            f"{failed.any(0).argmax() + 1} on. Their log density is -inf, and those without a mean "
            "are left out of the RMS error."
        ]

    def __repr__(self) -> str:
        return f"Backtest(means={self.means!r}, log_densities={self.log_densities!r})"


def _from_each_origin(engine: Engine, system: System, series: Series, horizons: Array) -> Found:
    total, ahead, _ = engine.look_ahead(system, series, len(horizons))
    y, errors, prediction = ahead.y, ahead.innovation, None
    if ahead.basis is not None:
        keys = entry_keys(jax.random.key(SEED), len(horizons), series.ys.shape[1])
        of_origin = partial(jax.vmap(system.measurement.forecast), keys=keys)
        y, prediction = jax.vmap(of_origin)(ahead.datum.u, ahead.basis)
        errors = wrap(ahead.datum.y - y.mean, system.measurement.h.angles)

    exists = ahead.exists
    seen = exists[..., None] & ~jnp.isnan(ahead.datum.y)
    result = Backtest(
        means=jnp.where(exists[..., None], y.mean, jnp.nan),
        covs=jnp.where(exists[..., None, None], y.cov, jnp.nan),
        log_densities=jnp.where(exists, ahead.log_density, jnp.nan),
        errors=jnp.where(seen, errors, jnp.nan),
        _measured=ahead.datum.y,
        _prediction=prediction,
    )
    return Found(total, result)


def _backtest(steps: int, problem: Problem, params: Any) -> Found:
    pool = problem.series.ys.shape[:-2]
    return problem.each(_from_each_origin, params, np.zeros((*pool, steps), np.int8))


@with_own_settings
def backtest(
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    steps: int,
) -> Backtest:
    """What `forecast` would have said before each row, for 1 to `steps` rows ahead.

    It takes one pass of the filter, and can be differentiated.

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        inputs: A row for each row of `ys`. Those of the rows ahead are taken as known.
        rule: One of `sj.rules`, but not `iterated`, which looks at later rows.
        steps: The longest horizon.

    Returns:
        `means`, `covs`, `log_densities` and `errors`, whose entry `[k, j]` is for row k + j given
        the rows before k, and NaN past the end; and the methods `interval` and `summary`. For
        pooled series they lead with B.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> found = sj.backtest(sj.models.local_level, params, ys, steps=5)
    >>> print(found.means.shape, f"{jnp.nanmean(found.errors[1:, 0] ** 2) ** 0.5:.0f}")
    (100, 5, 1) 144
    """
    steps = check_count("steps", steps)
    if isinstance(rule, Iterated):
        raise ValueError(
            f"backtest cannot take {rule!r}, which linearises each row with the help of later "
            f"ones. Use {rule.rule!r}."
        )
    problem, params = build_problem(model, params, ys, inputs, rule)
    check_size("steps", steps, problem.series.ys.size * (problem.model.d + 3))
    if not problem.model.can_draw:
        warn("the means and covs of y are NaN, since noise.custom was given no `sample`.")
    found = run(partial(_backtest, steps), problem.with_tail(), params)
    if is_eager(found) and np.isfinite(found[0]).all():
        for failure in found.rows._failures():
            warn(f"{failure} For the cause, call forecast on the rows before that origin.")
    return found.rows
