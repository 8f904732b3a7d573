"""Direct maximisation of the likelihood."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from sigmajax._model.state_space import Model
from sigmajax._options import check_count, check_option, check_size
from sigmajax._problem.problem import DEFAULT_RULE
from sigmajax._xla import (
    each,
    is_eager,
    namespace,
    narrated,
    run_on_host_or_compiled,
    to_host,
    with_own_settings,
)
from sigmajax.estimation.convergence._bad_start import blown_up
from sigmajax.estimation.convergence._checks import judge_eagerly
from sigmajax.estimation.convergence._site import Stop
from sigmajax.estimation.fit._search import TOLERANCE, Search, Settings, merit
from sigmajax.estimation.fit._starts import scattered
from sigmajax.estimation.gradients._score import METHODS, Method
from sigmajax.estimation.gradients._singular import warn_of_singular
from sigmajax.estimation.objective._economy import compiling_ahead
from sigmajax.estimation.objective._objective import Objective, blocked_at, build_objective
from sigmajax.estimation.objective._options import (
    AskedInformation,
    Errors,
    as_tolerance,
    check_iterations,
)
from sigmajax.estimation.optimizers._first_order import LBFGS, Optax
from sigmajax.estimation.results._assembly import assemble_fit, for_the_user
from sigmajax.estimation.results._derivatives import refusing_derivatives, with_derivatives
from sigmajax.estimation.results._fit import Ends, Fit
from sigmajax.rules._base import Rule

_SCORING_ITERATIONS, _FIRST_ORDER_ITERATIONS = 200, 2000
"""The default budgets, each about ten times what a usual fit takes."""

_FISHER_HAS_NO_DERIVATIVE = (
    'fit with gradient="fisher" cannot be differentiated on a nonlinear model, since it stops '
    "beside the maximum. Use the default gradient."
)


def _fit(
    objective: Objective,
    tolerance: Array,
    *,
    settings: Settings,
    errors: Errors,
    starts: int,
    eager: bool,
) -> tuple[Fit, Array]:
    """The result, and which of P0, Q and R lack an inverse that the gradient needs."""
    layout, given = objective.layout, objective.given
    z, xp = layout.to_free(given), namespace(given)
    singular = xp.zeros(3, bool) if settings.exact else to_host(blocked_at(objective, z))

    search, ends = Search(objective, settings, tolerance, blocked=singular.any()), None
    if starts == 1:
        best, run = search.run(z)
    else:
        outcomes, runs = each(search.run, scattered(z, layout.bounds.toward_bound(z), starts))
        winner = xp.argmax(merit(outcomes))
        best, run = jax.tree.map(lambda x: x[winner], (outcomes, runs))
        vectors = layout.to_vectors(outcomes.z, starts, given)
        ends = Ends(vectors, outcomes.value, outcomes.verdict.status)

    path = layout.to_vectors(run.path, run.iterations + 1, given)
    path = xp.where((run.path == z).all(1)[:, None], given, path)  # The start, to the last bit.

    verdict, halving = blown_up(objective, run.values[0], best.value, best.verdict), None
    if eager:
        stop = Stop.at(best.z, best.value, verdict.status, settings.exact)
        verdict, halving = judge_eagerly(objective, stop, settings.information, verdict)
    more = {"_ends": ends, "_halving": halving}
    run = run._replace(path=path)
    return assemble_fit(objective, best.z, run, verdict, errors, **more), singular


@with_own_settings
def fit(
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    constraints: Any = None,
    fixed: Any = None,
    log_prior: Callable[[Any], Any] | None = None,
    optimizer: Any = None,
    gradient: Method = "autodiff",
    information: AskedInformation = "auto",
    max_iterations: int | None = None,
    tolerance: float | None = None,
    progress: bool | None = None,
    starts: int = 1,
) -> Fit:
    """Estimate the parameters by maximum likelihood or, given `log_prior`, by the posterior mode.

    The estimate and its log-likelihood can be differentiated, in the data and in all that the
    model and the prior close over.

    Args:
        model: As in `log_likelihood`.
        params: A rough guess to start from, in natural units.
        ys: Shape (T,) or (T, d), or (B, T, d) for series that share the parameters.
        inputs: As in `log_likelihood`.
        rule: One of `sj.rules`.
        constraints: Mirrors `params`, with one of `sj.positive`, `interval`, `covariance`,
            `simplex`, `ordered`, `stable` or `constraint` at the leaves that it names.
        fixed: Mirrors `params`, with True or a boolean mask for what is to keep its start.
        log_prior: A function from `params` to a scalar.
        optimizer: Any optax optimiser. By default, damped Fisher scoring for up to 40 free
            parameters and L-BFGS for more.
        gradient: One of the methods of `score`.
        information: Where standard errors come from: the "observed" or the "expected" information,
            a "robust" sandwich that does not assume that the model is right, or None for none.
            The default, "auto", is "observed" for up to 1,000 free parameters.
        max_iterations: By default 200 for scoring and 2000 for an optax optimiser.
        tolerance: How near to the optimum to get, in standard errors. By default 1e-6 in float64
            and 5e-3 in float32.
        progress: True prints the objective as the iterations go by, and False nothing. By default a
            call that takes over five seconds says what it is doing, on a terminal or in a notebook.
        starts: Keep the best of this many: `params`, and others up to a decade from it.

    Returns:
        `params`; `standard_errors`, shaped like them; `covariance` (p, p), over their p entries in
        the order of `ravel_pytree`; `log_likelihood`; `iterations`; `converged`; `status`, which
        says why it stopped; `history`, with `log_likelihood` and `params`; `aic` and `bic`; and the
        methods `summary`, `table` and `derived`.

    >>> result = sj.fit(sj.models.local_level, {"q": 1, "r": 1}, sj.datasets.nile().ys,
    ...                 constraints=sj.positive)
    >>> print(result.status, f"{result.params['r']:.0f} +- {result.standard_errors['r']:.0f}")
    converged 15099 +- 3146
    """
    check_option("gradient", gradient, METHODS)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.lbfgs(), got {optimizer!r}."
        )
    options = {"constraints": constraints, "fixed": fixed}
    options["scoring"] = optimizer is None and gradient != "fisher"
    objective, problem = build_objective(model, params, ys, inputs, rule, log_prior, **options)
    z = jax.ShapeDtypeStruct(objective.layout.free.shape, objective.given.dtype)
    scoring = optimizer is None and objective.suits_scoring()
    if max_iterations is None:
        max_iterations = _SCORING_ITERATIONS if scoring else _FIRST_ORDER_ITERATIONS
    max_iterations = check_iterations(max_iterations, objective.layout)
    errors = Errors.of(information, objective)
    tolerance = as_tolerance(tolerance, TOLERANCE, z.dtype)
    method = None if scoring else Optax(optimizer or LBFGS, z)
    settings = Settings(method, gradient, errors.curvature, max_iterations, bool(progress))
    starts = check_count("starts", starts)
    check_size("starts", starts, (max_iterations + 1) * len(objective.layout.free))
    probing = scoring and gradient == "autodiff" and bool(errors.kind)
    options = {"settings": settings, "errors": errors, "eager": is_eager((objective, tolerance))}
    with narrated("fit", progress), compiling_ahead(objective, probing):
        result, singular = run_on_host_or_compiled(
            _fit, objective, tolerance, starts=starts, **options
        )
        consequence = "the fit stays at its start. Use another gradient"
        warn_of_singular("Fisher's identity", singular, consequence)
        if settings.exact or problem.is_exact():
            result = with_derivatives("fit", objective, result, tolerance)
        else:
            result = refusing_derivatives(objective, result, _FISHER_HAS_NO_DERIVATIVE)
        return for_the_user(objective, result)
