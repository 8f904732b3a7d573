"""The information at given parameters, with no fit."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sigmajax._model.state_space import Model
from sigmajax._options import check_option, check_size
from sigmajax._problem.problem import DEFAULT_RULE, Problem
from sigmajax._xla import compiled, hessian, with_own_settings
from sigmajax.estimation.gradients._score import build_problem_to_differentiate, forward_mode
from sigmajax.estimation.objective._likelihood import Likelihood
from sigmajax.inference._runs import settled
from sigmajax.inference.failures._precision import warn_of_failure
from sigmajax.rules._base import Rule


@compiled
def _information(problem: Problem, params: Any, *, kind: str) -> tuple[Array, Array]:
    """The matrix, and the log-likelihood."""
    (vector, unravel), likelihood = ravel_pytree(params), Likelihood(problem)
    if kind == "expected":
        point = forward_mode(problem, unravel, vector)
        assert point.information is not None
        matrix, value = point.information, point.value
    else:
        matrix = -hessian(lambda x: likelihood.value(unravel(x)), vector, *likelihood.modes)
        value = likelihood.value(params)
    return jnp.where(jnp.isfinite(value), matrix, jnp.nan), value


@with_own_settings
def information(
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    kind: Literal["expected", "observed"] = "expected",
) -> Array:
    """What the data tell of the parameters. At the estimate, its inverse is their covariance.

    It can be differentiated, in `inputs` too, so an experiment can be planned by its gradient.

    Args:
        model: A function from `params` to a `StateSpace`.
        params: Any pytree. It need not be an estimate.
        ys: The measurements, as in `log_likelihood`. For a plan, simulated ones.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.
        kind: "expected" sums what each row was expected to tell, given the rows before it.
            "observed" is minus the Hessian of the log-likelihood.

    Returns:
        The matrix (p, p) over all p entries, in the order of `ravel_pytree(params)`. It is NaN
        where the log-likelihood is -inf, and outside `jit` a warning says why.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> matrix = sj.information(sj.models.local_level, params, ys, kind="observed")
    >>> print(f"{jnp.linalg.inv(matrix)[1, 1] ** 0.5:.0f}")
    3146
    """
    check_option("kind", kind, ("expected", "observed"))
    problem, params = build_problem_to_differentiate(model, params, ys, inputs, rule)
    if kind == "expected":
        if not problem.model.forward:
            raise ValueError(
                'information: kind="expected" needs forward-mode derivatives, which a custom_vjp '
                'in the model forbids. Use kind="observed".'
            )
        count = ravel_pytree(params)[0].size
        each = Likelihood(problem).count_of_features(params, count)
        check_size("the number of entries in params", count, each)
    settled(problem, params)  # For its warning. The derivatives must pass through that work too.
    matrix, value = _information(problem, params, kind=kind)
    warn_of_failure(problem, params, value)
    return matrix
