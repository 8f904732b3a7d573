"""Expectation-maximisation."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._engines.results import Pairs
from sigmajax._linalg import positive_part, precision
from sigmajax._model.state_space import Model
from sigmajax._problem.problem import DEFAULT_RULE, Problem
from sigmajax._xla import (
    choose,
    compiled,
    fuse,
    hessian,
    is_eager,
    namespace,
    narrated,
    run_on_host_or_compiled,
    to_host,
    with_own_settings,
)
from sigmajax.estimation._status import Status, first_that_holds
from sigmajax.estimation.convergence._checks import judge, judge_eagerly
from sigmajax.estimation.convergence._site import Site, Stop
from sigmajax.estimation.em._closed_form import closed_form_step, has_closed_form, trace_bases
from sigmajax.estimation.gradients._em_bound import Pairwise, bound, check_pairwise, posterior
from sigmajax.estimation.gradients._singular import warn_of_singular
from sigmajax.estimation.objective._objective import (
    FEW_PARAMETERS,
    Objective,
    blocked_at,
    build_objective,
)
from sigmajax.estimation.objective._options import (
    AskedInformation,
    DefaultTolerance,
    Errors,
    as_tolerance,
    check_iterations,
)
from sigmajax.estimation.optimizers._first_order import LBFGS, FirstOrder
from sigmajax.estimation.optimizers._loop import Iterate, Point, Run, run_optimizer
from sigmajax.estimation.optimizers._scoring import Scoring
from sigmajax.estimation.parameters._layout import flatten, with_values
from sigmajax.estimation.results._assembly import assemble_fit, for_the_user
from sigmajax.estimation.results._derivatives import refusing_derivatives, with_derivatives
from sigmajax.estimation.results._fit import Fit
from sigmajax.rules._base import Rule

_TOLERANCE = DefaultTolerance(float64=1e-6, float32=1e-3)
"""Relative distances of the parameters from their limit."""

_M_STEP_DIGITS = 0.6
"""The share of the digits to which an M-step is solved, so that its error is not taken for EM's."""

_NEWTON_ITERATIONS, _LBFGS_ITERATIONS = 50, 200
"""The most in one M-step. One that is cut short has still climbed, which is all that EM needs."""

_SLOWEST_RATE = 0.999
"""The most that one change is taken to be of the last. Rounding alone can make it seem more."""

_ROUNDINGS = 4
"""Units in the last place. A smaller change is none."""

_NO_DERIVATIVE = (
    "em cannot be differentiated on a nonlinear model, since it stops beside the maximum. Use fit."
)


class _State(NamedTuple):
    """Its vectors are the parameters' entries in natural units."""

    started: Array
    last: Array
    value: Array
    trial: Array
    climbed: Array
    """Whether the M-step that made the trial reached its maximum."""
    change: Array


def _to_free(objective: Objective, vector: Array) -> Array:
    """The z of entries that rounding may have put on a bound."""
    z = objective.layout.to_free(vector)
    xp, last_digit = namespace(z), -float(np.log(precision(z.dtype)))
    return xp.where(xp.isinf(z), xp.sign(z) * last_digit, z)


def _numerical_step(
    problem: Problem, objective: Objective, vector: Array, pairs: Pairs, pairwise: str
) -> tuple[Array, Array]:
    """Maximise the bound by Newton's method or, for many parameters, by L-BFGS."""
    layout, model = objective.layout, problem.model
    z, few = _to_free(objective, vector), len(layout.free) <= FEW_PARAMETERS

    def value(z: Array) -> Array:
        params = objective.params(z)
        return bound(problem, params, pairs, pairwise) + objective.prior_of(params)

    def evaluate(z: Array) -> Point:
        point = Point(z, *jax.value_and_grad(value)(z))
        if not few:
            return point
        H = hessian(value, z, model.forward, model.reverse)
        return point._replace(information=positive_part(-H, flip=True))

    tight = precision(z.dtype, _M_STEP_DIGITS)
    method: Any = FirstOrder(
        LBFGS, evaluate, layout.bounds.toward_bound, tight, objective.likelihood.count() + 1
    )
    if few:
        method = Scoring(
            evaluate, layout.bounds.toward_bound, tight, objective.likelihood.rounding()
        )
    run = run_optimizer(
        method.step, method.init(z), Run.begin(z, _NEWTON_ITERATIONS if few else _LBFGS_ITERATIONS)
    )[1]
    new = jnp.where(run.status == Status.BAD_START, jnp.nan, objective.vector(run.last()))
    return new, run.status != Status.STALLED


@partial(compiled, repeats=5)
def _step(
    problem: Problem,
    objective: Objective,
    bases: Any,
    tolerance: Array,
    blocked: Array,
    state: _State,
    *,
    pairwise: str,
) -> tuple[_State, Iterate]:
    """Smooth at the trial, and maximise the bound for the next: in closed form, given `bases`."""

    def iterate(state: _State) -> tuple[Array, Array, Array]:
        params = with_values(state.trial, objective.start, objective.layout.held())
        pairs, value = posterior(problem, params)
        value += objective.prior_of(params)
        if bases is None:
            return value, *_numerical_step(problem, objective, state.trial, pairs, pairwise)
        new = closed_form_step(problem, objective.layout, bases, params, pairs, pairwise)
        return value, flatten(new), jnp.bool(True)

    value, new, climbed = fuse(iterate)(state)

    # EM converges linearly, so the distance left is the last change over 1 - its rate.
    size = jnp.maximum(jnp.abs(state.trial), jnp.abs(state.trial - objective.given))
    change = jnp.where(size > 0, jnp.abs(state.trial - state.last) / size, 0).max()
    rate = jnp.fmin(change / state.change, _SLOWEST_RATE)
    at_limit = state.started & (
        (change <= tolerance * (1 - rate)) | (change <= _ROUNDINGS * precision(size.dtype))
    )
    good = jnp.isfinite(value) & jnp.isfinite(state.trial).all()
    status = first_that_holds(
        {
            Status.BAD_START: ~good & ~state.started,
            Status.NUMERICAL_FAILURE: ~good,
            Status.SINGULAR: blocked,
            Status.STALLED: at_limit & ~state.climbed & (size.dtype == jnp.float64),
            Status.CONVERGED: at_limit,
        }
    )
    last, value = choose(good | ~state.started, (state.trial, value), (state.last, state.value))
    return _State(jnp.bool(True), last, value, new, climbed, change), Iterate(last, value, status)


def _em(
    problem: Problem,
    objective: Objective,
    bases: Any,
    tolerance: Array,
    *,
    pairwise: str,
    errors: Errors,
    max_iterations: int,
    progress: bool,
    eager: bool,
) -> tuple[Fit, Array]:
    layout, given, xp = objective.layout, objective.given, namespace(objective.given)
    flags = to_host(blocked_at(objective, layout.to_free(given)))
    zero, yes = xp.zeros_like(given[0]), xp.ones_like(given[0], bool)
    step = partial(_step, problem, objective, bases, tolerance, flags.any(), pairwise=pairwise)
    first = _State(~yes, given, zero, given, yes, zero)
    run = run_optimizer(step, first, Run.begin(given, max_iterations), progress)[1]

    z = _to_free(objective, run.last())
    stop = Stop.at(z, run.values[run.iterations], run.status, exact=False)
    verdict, halving = judge(Site(objective, stop, errors.curvature)), None
    if eager:
        verdict, halving = judge_eagerly(objective, stop, errors.curvature, verdict)
    return assemble_fit(objective, z, run, verdict, errors, _halving=halving), flags


@with_own_settings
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
    information: AskedInformation = "auto",
    max_iterations: int = 1000,
    tolerance: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate the parameters by expectation-maximisation.

    The M-step is in closed form for a `LinearInParameters` without a prior, and numerical
    otherwise. On a nonlinear model EM's fixed point is near the maximum of the likelihood but not
    at it, and the likelihood need not rise at every step.

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: A rough guess to start from.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.
        constraints: As in `fit`.
        fixed: As in `fit`.
        log_prior: A function from `params` to a scalar.
        pairwise: How the expectation over two neighbouring states is taken. "joint" places sigma
            points for both at once, as the paper does. "conditional" needs points for only one.
        information: Where standard errors come from, as in `fit`.
        max_iterations: The most EM steps to take.
        tolerance: The relative distance of the parameters from their limit at which to stop. By
            default 1e-6 in float64 and 1e-3 in float32.
        progress: As in `fit`.

    Returns:
        The same result as `fit` gives.

    >>> level = sj.LinearInParameters(lambda x, u: x, lambda x, u: x)
    >>> start = {"A": 1, "H": 1, "Q": 1000, "R": 1000, "m0": 0, "P0": 1e10}
    >>> fixed = {"A": True, "H": True, "m0": True, "P0": True}
    >>> result = sj.em(level, start, sj.datasets.nile().ys, fixed=fixed, information=None)
    >>> print(result.status, f"{result.params['Q']:.0f}")
    converged 1469
    """
    check_pairwise(pairwise)
    options = {"constraints": constraints, "fixed": fixed}
    objective, problem = build_objective(model, params, ys, inputs, rule, log_prior, **options)
    tolerance = as_tolerance(tolerance, _TOLERANCE, problem.series.ys.dtype)
    with narrated("em", progress):
        result, flags = run_on_host_or_compiled(
            _em,
            problem,
            objective,
            trace_bases(model, problem) if has_closed_form(model, objective) else None,
            tolerance,
            pairwise=pairwise,
            errors=Errors.of(information, objective),
            max_iterations=check_iterations(max_iterations, objective.layout),
            progress=bool(progress),
            eager=is_eager((objective, tolerance)),
        )
        warn_of_singular("em", flags, "it stays at its start. Use fit")
        if problem.is_exact():
            result = with_derivatives("em", objective, result, tolerance)
        else:
            result = refusing_derivatives(objective, result, _NO_DERIVATIVE)
        return for_the_user(objective, result)
