"""Random futures, with the uncertainty of estimated parameters if there is a fit to give it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import unit_scale
from sigmajax._model.checks import warn
from sigmajax._model.state_space import Model
from sigmajax._options import check_count, check_size
from sigmajax._problem.arguments import with_fields
from sigmajax._problem.future import build_problem_with_future
from sigmajax._problem.problem import DEFAULT_RULE, Problem
from sigmajax._xla import (
    compiled,
    fuse,
    is_eager,
    or_nan,
    to_host,
    vary_together,
    while_loop,
    with_own_settings,
)
from sigmajax.estimation.objective._likelihood import Likelihood
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.parameters._layout import Layout, flatten
from sigmajax.estimation.results._fit import Fit
from sigmajax.estimation.results._reuse import NOT_TAKEN, is_same_value, require_fit
from sigmajax.inference._futures import SampledForecast, before_future, draw_future, last_states
from sigmajax.inference._runs import Found, run, total_log_likelihood
from sigmajax.inference.failures._causes import explain_failure
from sigmajax.inference.failures._precision import warn_of_failure
from sigmajax.rules._base import Rule

_TOLERATED_FALL = 1.0
"""Nats by which a draw may be less likely than the parabola says, as it is with any skew."""

_PULL, _MOST_PULLS = 0.8, 25
"""The factor on a draw's distance from the estimate. After so many it is all but the estimate."""


class _Uncertainty(NamedTuple):
    """The estimate z, and its draws z + axes spread e for unit noise e."""

    z: Array
    axes: Array
    """Along these the log-likelihood has a curvature of 1."""
    spread: Array
    """A rotation, times the factor of any robust errors."""
    log_likelihood: Array
    """The value at the top, or NaN if a prior has moved the estimate off it."""
    converged: Array

    @classmethod
    def of(cls, fit: Fit, params: Any) -> "_Uncertainty":
        assert fit._verdict is not None
        z, root = to_host((fit._z, fit._verdict.root))
        assert z is not None
        sandwich = (
            np.eye(len(z), dtype=z.dtype) if fit._sandwich is None else to_host(fit._sandwich)
        )
        with np.errstate(all="ignore"):
            axes = fit._layout.to_free_directions(z, flatten(params), root)
            # The signs and the order of the axes are arbitrary, and a key's draws must not be.
            full = axes @ sandwich
            U, _, Vt = or_nan("svd", unit_scale(full @ full.T)[:, None] * full)
        top = jnp.where(
            False if fit._has_prior is None else fit._has_prior, np.nan, fit.log_likelihood
        )
        return cls(z, axes, sandwich @ (U @ Vt).T, top, fit.converged)


@compiled
def _at_known_params(
    keys: Array, problem: Problem, places: Array, past: Problem, params: Any
) -> Found:
    total, beliefs = last_states(past, params)
    paths = jax.vmap(lambda key: draw_future(key, problem, params, places, beliefs))(keys)
    return Found(total, rest=paths)


@compiled
def _at_drawn_params(
    keys: Array, problem: Problem, places: Array, layout: Layout, known: _Uncertainty, start: Any
) -> Found:
    """A draw that the data rule out is pulled towards the estimate, until they no longer do.

    A Gaussian in the logarithm of a poorly known variance would reach absurdly far. Data other than
    the fit's have another top, and then only a draw at which the filter fails on them is pulled.
    What befalls a draw after the last measurement is no reason: that risk is the forecast.
    """
    past = before_future(problem, places)
    objective = Objective(Likelihood(past.with_series(predicts_tail=False)), start, layout, None)
    total = objective.likelihood.value(start)
    at_top = is_same_value(objective, total, known.log_likelihood)

    def draw(key: Array) -> SampledForecast:
        for_params, for_path = jax.random.split(key)
        e = jax.random.normal(for_params, known.z.shape, known.z.dtype)
        step = jnp.where(known.axes.any(0), known.spread @ e, 0)
        inflation = jnp.maximum(step @ step / (e @ e), 1)  # By robust errors.
        least = jnp.where(at_top, total - step @ step / 2 - inflation * _TOLERATED_FALL, -np.inf)

        def params_after(pulls: Array) -> Any:
            offset = known.axes @ step * (_PULL**pulls).astype(step.dtype)
            return jax.tree.leaves(objective.params(known.z + offset))

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return state[0] + 1, objective.likelihood.value(params_after(state[0] + 1))

        def is_ruled_out(state: tuple[Array, Array]) -> Array:
            return ~(state[1] > least) & (state[0] < _MOST_PULLS)

        untried = vary_together((step, (jnp.int32(-1), total - np.inf)))[1]
        params = params_after(while_loop(is_ruled_out, attempt, untried)[0])
        path = draw_future(for_path, problem, params, places, last_states(past, params)[1])
        return jax.tree.map(lambda x: jnp.where(known.converged, x, jnp.nan), path)

    return Found(total, rest=jax.vmap(fuse(draw))(keys))


def _warn_of_failed_paths(paths: SampledForecast, problem: Problem, params: Any) -> None:
    """If all fail, the cause may be one that the filter can name, such as a future input."""
    sound = [np.isfinite(np.asarray(x)).reshape(len(x), -1).all(1) for x in paths]
    failed, count = (~np.all(sound, 0)).sum(), len(paths.states)
    if failed == count:
        explain_failure(problem, params, total_log_likelihood(problem, params))
    if failed:
        warn(
            f"{failed} of the {count} paths are not finite from some row on. There the "
            "state has left the domain of f or h, as in a collapse, or Q or R is no covariance. "
            "That share is part of the forecast, so do not just leave those paths out."
        )


@with_own_settings
def sample_forecast(
    key: Array,
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    steps: int,
    future_inputs: Any = None,
    samples: int = 1000,
) -> SampledForecast:
    """Draw whole futures, for totals, peaks and the chance of crossing a limit.

    Each path draws the last state from the filter, and then runs the model with its own noise.

    Args:
        key: A random key.
        model: As in `log_likelihood`.
        params: Parameters that are taken as known, or a `Fit`. Each path then draws its own from
            the fit's covariance, inside their constraints, and filters the data with them. An
            entry that has no standard error stays at its estimate.
        ys: The data so far, or None to start from m0 and P0.
        inputs: A row for each row of `ys`.
        rule: One of `sj.rules`.
        steps: The number of future rows.
        future_inputs: As in `forecast`.
        samples: The number of paths.

    Returns:
        `states` (samples, steps, n) and `observations` (samples, steps, d). For pooled series they
        lead with B, and the series of one sample share their parameters. A path that fails is NaN
        from there on, and an eager call counts those in a warning.

    >>> model, ys, key = sj.models.local_level, sj.datasets.nile().ys, jax.random.key(0)
    >>> paths = sj.sample_forecast(key, model, {"q": 1469.1, "r": 15099}, ys, steps=10)
    >>> print(f"{(paths.observations.max(1) > 1000).mean():.1f}")
    0.5
    """
    fit, samples = None, check_count("samples", samples)
    if isinstance(params, Fit):
        require_fit("sample_forecast", fit := params, NOT_TAKEN, "to take the parameters as known")
        params = with_fields(fit.params)
    given = model, params, ys, inputs, rule, steps, future_inputs
    problem, params, places = build_problem_with_future(*given)
    problem.model.require_draws("sample_forecast")
    check_size("samples", samples, places.size * (problem.model.n + problem.model.d))
    keys = jax.random.split(key, samples)
    if ys is None:
        problem.model.require_proper_start("sample_forecast", "Give it data.")

    past = before_future(problem, places)
    if fit is None:
        total, _, paths = run(partial(_at_known_params, keys, problem, places), past, params)
    else:
        known = fit._layout, _Uncertainty.of(fit, params)
        total, _, paths = _at_drawn_params(keys, problem, places, *known, params)
        warn_of_failure(past, params, total)
    if is_eager(paths) and np.isfinite(total).all():
        _warn_of_failed_paths(paths, problem, params)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), paths) if problem.series.ys.ndim == 3 else paths
