"""Direct maximisation of the likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sigmajax._model.checks import check_count, check_option
from sigmajax._model.state_space import Model
from sigmajax._problem.arguments import compiled
from sigmajax._problem.problem import DEFAULT_RULE
from sigmajax._xla import fuse
from sigmajax.estimation._objective import FEW_PARAMETERS, Objective, check_settings
from sigmajax.estimation._result import Fit, conclude, deliver
from sigmajax.estimation._status import Status
from sigmajax.estimation.em._singular import blocked, warn_of_singular
from sigmajax.estimation.gradients._score import METHODS, Method
from sigmajax.estimation.optimizers._first_order import LBFGS, descend
from sigmajax.estimation.optimizers._scoring import maximize
from sigmajax.rules._base import Rule

Information = Literal["observed", "expected"] | None


@compiled
def _fit(
    objective: Objective,
    tolerance: Array,
    *,
    optimizer: Any,
    gradient: str,
    information: Information,
    max_iterations: int | None,
    progress: bool,
) -> tuple[Fit, Array]:
    layout, exact = objective.layout, gradient != "fisher"
    few = len(layout.free) <= FEW_PARAMETERS
    scoring = optimizer is None and few and objective.traced().forward_differentiable()
    if max_iterations is None:
        max_iterations = 200 if scoring else 2000

    def solve(objective: Objective, tolerance: Array) -> tuple[Fit, Array]:
        z, start = layout.to_free(objective.start), ravel_pytree(objective.start)[0]
        flags = jnp.zeros(3, bool) if exact else blocked(objective.problem, objective.params, z)
        if scoring:
            climb = partial(maximize, noise=objective.noise())
        else:
            climb = partial(descend, optimizer or LBFGS, count=objective.count() + 1)
        run, point = climb(
            partial(objective.evaluate, gradient=gradient, information=scoring),
            z,
            layout.outward,
            tolerance=jnp.where(flags.any(), jnp.inf, tolerance),  # Blocked: stop at the start.
            exact=exact,
            max_iterations=max_iterations,
            progress=progress,
        )
        run = run._replace(status=jnp.where(flags.any(), jnp.int32(Status.SINGULAR), run.status))
        path = jax.vmap(layout.to_vector, (0, None))(run.path, objective.start).at[0].set(start)
        held = exact and not scoring
        return conclude(objective, run, path, point, information, exact=held), flags

    return fuse(solve)(objective, tolerance)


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
    information: Information = "observed",
    max_iterations: int | None = None,
    tolerance: float | None = None,
    progress: bool = False,
) -> Fit:
    """Estimate the parameters by maximum likelihood or, given `log_prior`, by the posterior mode.

    Args:
        model: As in `log_likelihood`.
        params: A rough guess to start from, in natural units.
        ys: Shape (T,) or (T, d), or (B, T, d) for series that share the parameters.
        inputs: As in `log_likelihood`.
        rule: One of `sj.rules`.
        constraints: Mirrors `params`, with `sj.positive`, `sj.interval(low, high)` or
            `sj.covariance` at the leaves that it names.
        fixed: Mirrors `params`, with True or a boolean mask for what is to keep its start.
        log_prior: A function from `params` to a scalar.
        optimizer: Any optax optimiser. By default, damped Fisher scoring for up to 40 free
            parameters and L-BFGS for more.
        gradient: One of the methods of `score`.
        information: Where standard errors come from: "observed", "expected", or None for none.
        max_iterations: By default 200 for scoring and 2000 for an optax optimiser.
        tolerance: How near to the optimum to get, in standard errors. By default 1e-6 in float64
            and 5e-3 in float32.
        progress: Print the objective as the iterations go by.

    Returns:
        `params`; `standard_errors`, shaped like them; `covariance` (p, p), over their p entries in
        the order of `ravel_pytree`; `log_likelihood`; `iterations`; `converged`; `status`, which
        says why it stopped; `history`, with `log_likelihood` and `params`; and `summary()`.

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
    if max_iterations is not None:
        check_count("max_iterations", max_iterations, least=0)
    objective = Objective.of(model, params, ys, inputs, rule, constraints, fixed, log_prior)
    result, flags = _fit(
        objective,
        check_settings(information, tolerance, (1e-6, 5e-3), objective.problem.series.ys.dtype),
        optimizer=optimizer,
        gradient=gradient,
        information=information,
        max_iterations=max_iterations,
        progress=bool(progress),
    )
    warn_of_singular("Fisher's identity", flags, "the fit stays at its start. Use another gradient")
    return deliver(objective, result)
