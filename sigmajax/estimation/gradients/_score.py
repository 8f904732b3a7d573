"""The three ways to the gradient of the log-likelihood."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sigmajax._model.state_space import Model
from sigmajax._options import check_option
from sigmajax._problem.arguments import thaw, with_fields
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem_and_tree
from sigmajax._system.series import Series
from sigmajax._xla import compiled, constant_in, fuse, with_own_settings
from sigmajax.estimation.gradients._em_bound import bound, posterior
from sigmajax.estimation.gradients._sensitivity import sensitivity
from sigmajax.estimation.gradients._singular import blocked, warn_of_singular
from sigmajax.estimation.optimizers._loop import Point
from sigmajax.inference._runs import settled, total_log_likelihood
from sigmajax.inference.failures._causes import explain_failure
from sigmajax.rules._base import Rule

Method = Literal["autodiff", "sensitivity", "fisher"]
METHODS = ("autodiff", "sensitivity", "fisher")

ToParams = Callable[[Array], Any]


def autodiff(problem: Problem, to_params: ToParams, z: Array) -> Point:
    """The log-likelihood at `to_params(z)` and its gradient in z."""
    return Point(z, *jax.value_and_grad(lambda z: total_log_likelihood(problem, to_params(z)))(z))


def forward_mode(problem: Problem, to_params: ToParams, z: Array, counted: Any = None) -> Point:
    """The log-likelihood, its gradient and the expected information, of any `counted` series."""

    def run(series: Series) -> tuple[Array, ...]:
        def filtered(z: Array) -> tuple[Any, Any]:
            system = problem.system(to_params(z))
            # With a derivative from the first row on, JAX transforms the step once and not twice.
            system = replace(system, prior=jax.tree.map(lambda x: x + 0 * z[0], system.prior))
            hold = partial(constant_in, z)
            value, features, inaccurate = problem.engine.features(system, series, hold)
            return (value, features), (value, jnp.asarray(inaccurate))

        (gradient, J), (value, inaccurate) = jax.jacfwd(filtered, has_aux=True)(z)
        return value, gradient, J.information(), inaccurate

    in_turn = problem.engine.runs_in_turn(problem.series)
    found = problem.series.total(fuse(run, in_turn=in_turn), counted=counted)
    value, gradient, information, inaccurate = found
    return Point(z, value, gradient, information, inaccurate > 0)


def fishers_identity(problem: Problem, to_params: ToParams, z: Array) -> Point:
    """The log-likelihood, and the gradient of Q(theta, theta_n) at theta = theta_n."""
    pairs, value = posterior(problem, to_params(z))
    Q, gradient = jax.value_and_grad(lambda z: bound(problem, to_params(z), pairs, "conditional"))(
        z
    )
    return Point(z, value, jnp.where(jnp.isfinite(Q), gradient, jnp.nan))


GRADIENTS = {"autodiff": autodiff, "sensitivity": sensitivity, "fisher": fishers_identity}


@compiled
def run_score(problem: Problem, params: Any, *, method: str) -> tuple[Any, Array, Array]:
    """The gradient, the log-likelihood, and the singular covariances that Fisher's identity met."""
    z, unravel = ravel_pytree(params)
    point = GRADIENTS[method](problem, unravel, z)
    flags = blocked(problem, unravel, z) if method == "fisher" else jnp.zeros(3, bool)
    gradient = jnp.where(jnp.isfinite(point.value), point.gradient, 0)
    return unravel(jnp.where(flags.any(), jnp.nan, gradient)), point.value, flags


def build_problem_to_differentiate(model: Model, params: Any, *others: Any) -> tuple[Problem, Any]:
    """`build_problem_and_tree`, for a function that needs parameters."""
    problem, params = build_problem_and_tree(model, with_fields(params), *others)
    if not jax.tree.leaves(params):
        raise ValueError(f"params must hold at least one number, got {thaw(params)!r}.")
    return problem, params


@with_own_settings
def score(
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    method: Method = "autodiff",
) -> Any:
    """The gradient of `log_likelihood`.

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.
        method: "autodiff" is `jax.grad`. "sensitivity" is the same number from the hand-derived
            recursion, at a cost that grows with the number of parameters. "fisher" uses the
            smoother and Fisher's identity, and is exact only on linear models.

    Returns:
        A pytree shaped like `params`. Where the log-likelihood is -inf, it is zero.

    >>> params, ys = {"q": 1000.0, "r": 10000.0}, sj.datasets.nile().ys
    >>> for method in ["autodiff", "sensitivity", "fisher"]:
    ...     print(f"{sj.score(sj.models.local_level, params, ys, method=method)['r']:.6f}")
    0.002117
    0.002117
    0.002117
    """
    check_option("method", method, METHODS)
    problem, params = build_problem_to_differentiate(model, params, ys, inputs, rule)
    settled(problem, params)  # For its warning. The gradient must pass through that work too.
    gradient, value, flags = run_score(problem, params, method=method)
    explain_failure(problem, params, value)
    warn_of_singular("Fisher's identity", flags, "the gradient is NaN. Use another method")
    return thaw(gradient)
