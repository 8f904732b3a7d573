"""Expectation-maximisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sigmajax._linalg import choose
from sigmajax._model.checks import check_count
from sigmajax._model.state_space import Model
from sigmajax._problem.arguments import compiled
from sigmajax._problem.problem import DEFAULT_RULE
from sigmajax._xla import fuse, hessian, while_loop
from sigmajax.estimation._fit import Information
from sigmajax.estimation._objective import FEW_PARAMETERS, Objective, check_settings
from sigmajax.estimation._result import Fit, conclude, deliver
from sigmajax.estimation._status import Status
from sigmajax.estimation.em._bound import Pairwise, bound, check_pairwise, posterior
from sigmajax.estimation.em._closed_form import closed_form_step, has_closed_form
from sigmajax.estimation.em._singular import blocked, warn_of_singular
from sigmajax.estimation.optimizers._first_order import LBFGS, descend
from sigmajax.estimation.optimizers._run import Point, Run
from sigmajax.estimation.optimizers._scoring import maximize, positive_part
from sigmajax.inference._smoother import Pairs
from sigmajax.rules._base import Rule


class _State(NamedTuple):
    run: Run
    """Its iterates are the parameters' entries in natural units."""
    trial: Array
    climbed: Array
    """Whether the M-step that made the trial reached its maximum."""
    change: Array


def _numerical_step(
    objective: Objective, params: Any, pairs: Pairs, pairwise: str
) -> tuple[Any, Array]:
    """Maximise the bound by Newton's method or, for many parameters, by L-BFGS."""
    layout = objective.layout
    z, few = layout.to_free(params), len(layout.free) <= FEW_PARAMETERS

    def value(z: Array) -> Array:
        return bound(objective.problem, objective.params(z), pairs, pairwise) + objective.prior(z)

    traced = objective.traced()

    def evaluate(z: Array) -> Point:
        curvature = positive_part(-hessian(value, z, traced), flip=True) if few else None
        return Point(z, *jax.value_and_grad(value)(z), curvature)

    tight = float(jnp.finfo(z.dtype).eps) ** 0.6
    if few:
        run, top = maximize(
            evaluate, z, layout.outward, tolerance=tight, noise=objective.noise(), max_iterations=50
        )
    else:
        count = objective.count() + 1
        run, top = descend(
            LBFGS, evaluate, z, layout.outward, tolerance=tight, count=count, max_iterations=200
        )
    vector = jnp.where(
        run.status == Status.BAD_START, jnp.nan, layout.to_vector(top.z, objective.start)
    )
    return layout.unflatten(vector), run.status != Status.STALLED


@compiled
def _em(
    objective: Objective,
    tolerance: Array,
    *,
    closed_form: bool,
    pairwise: str,
    information: Information,
    max_iterations: int,
    progress: bool,
) -> tuple[Fit, Array]:
    layout = objective.layout

    def solve(objective: Objective, tolerance: Array) -> tuple[Fit, Array]:
        start = ravel_pytree(objective.start)[0]
        flags = blocked(objective.problem, objective.params, layout.to_free(objective.start))

        def iterate(state: _State) -> _State:
            run, starting = state.run, state.run.iterations < 0
            params = layout.with_values(state.trial, objective.start)
            pairs, value = posterior(objective.problem, params)
            value += objective.prior_of(params)
            if closed_form:
                new, climbed = closed_form_step(objective, params, pairs, pairwise), jnp.bool(True)
            else:
                new, climbed = _numerical_step(objective, params, pairs, pairwise)

            # EM converges linearly, so the distance left is the last change over 1 - its rate.
            size = jnp.maximum(jnp.abs(state.trial), jnp.abs(state.trial - start))
            change = jnp.where(size > 0, jnp.abs(state.trial - run.last()) / size, 0).max()
            rate = jnp.fmin(change / state.change, 0.999)
            settled = ~starting & (
                (change <= tolerance * (1 - rate)) | (change <= 4 * jnp.finfo(size.dtype).eps)
            )
            good = jnp.isfinite(value) & jnp.isfinite(state.trial).all()
            stops = {
                Status.BAD_START: ~good,
                Status.SINGULAR: flags.any(),
                Status.STALLED: settled & ~state.climbed & (size.dtype == jnp.float64),
                Status.CONVERGED: settled,
            }
            failed = run._replace(status=jnp.int32(Status.NUMERICAL_FAILURE))
            run = choose(good | starting, run.record(state.trial, value, stops, progress), failed)
            return _State(run, ravel_pytree(new)[0], climbed, jnp.where(starting, 0, change))

        first = _State(
            Run.begin(start, max_iterations),
            start,
            jnp.bool(True),
            jnp.full_like(start[0], jnp.inf),
        )
        run = while_loop(lambda state: state.run.running(), iterate, first).run
        z = layout.to_free(layout.unflatten(run.last()))
        point = Point(z, run.values[run.iterations], jnp.zeros_like(z))
        return conclude(objective, run, run.path, point, information, exact=False), flags

    return fuse(solve)(objective, tolerance)


def em(
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    constraints: Any = None,
    fixed: Any = None,
    log_prior: Callable[[Any], Any] | None = None,
    pairwise: Pairwise = "conditional",
    information: Information = "observed",
    max_iterations: int = 1000,
    tolerance: float | None = None,
    progress: bool = False,
) -> Fit:
    """Estimate the parameters by expectation-maximisation.

    The M-step is in closed form for a `LinearInParameters` without a prior, and numerical
    otherwise. On a nonlinear model EM's fixed point is near the maximum of the likelihood but not
    at it, and the likelihood need not rise at every step.

    `pairwise` is as in `em_bound`. `tolerance` is the relative distance of the parameters from
    their limit, by default 1e-6 in float64 and 1e-3 in float32. The other arguments, and the
    result with its shapes, are those of `fit`.

    >>> level = sj.LinearInParameters(lambda x, u: x, lambda x, u: x)
    >>> start = {"A": 1, "H": 1, "Q": 1000, "R": 1000, "m0": 0, "P0": 1e10}
    >>> fixed = {"A": True, "H": True, "m0": True, "P0": True}
    >>> result = sj.em(level, start, sj.datasets.nile().ys, fixed=fixed, information=None)
    >>> print(result.status, f"{result.params['Q']:.0f}")
    converged 1469
    """
    check_pairwise(pairwise)
    objective = Objective.of(model, params, ys, inputs, rule, constraints, fixed, log_prior)
    result, flags = _em(
        objective,
        check_settings(information, tolerance, (1e-6, 1e-3), objective.problem.series.ys.dtype),
        closed_form=has_closed_form(model, objective),
        pairwise=pairwise,
        information=information,
        max_iterations=check_count("max_iterations", max_iterations, least=0),
        progress=bool(progress),
    )
    warn_of_singular("em", flags, "it stays at its start. Use fit")
    return deliver(objective, result)
