"""The derivatives of an estimate, by the implicit function theorem.

At the top the gradient g(z, data) is zero, and stays so as the data change. Hence H dz = -dg, for
the Hessian H and the change dg at a fixed z. "Data" is all the numbers in the `Objective`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._model.checks import warn
from sigmajax._xla import compiled, is_eager, jvp_of, known, nan_unless, with_rule
from sigmajax.estimation._status import Status
from sigmajax.estimation.convergence._verdict import Flag
from sigmajax.estimation.objective._hessian import Hessian, hessian_at
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.results._fit import Fit

_SHORT_OF_TOP, _TOLERANCES = 0.01, 10
"""Standard errors, and a multiple of the fit's tolerance. If Newton's step is longer than both,
the gradient is not zero, as at a kink."""


def _at_fixed_z(objective: Objective, z: Array) -> tuple[Array, Array, Array, Array]:
    """The objective's gradient, the log-likelihood, the entries, and the likelihood's gradient."""

    def value(z: Array) -> tuple[Array, Array]:
        return (objective.likelihood.value(objective.params(z)),) * 2

    differentiate: Any = jax.grad if objective.likelihood.modes[1] else jax.jacfwd
    slope, log_likelihood = differentiate(value, has_aux=True)(z)
    of_prior = jax.grad(lambda z: z[0] * 0 + objective.prior_of(objective.params(z)))(z)
    return slope + of_prior, log_likelihood, objective.vector(z), slope


@compiled
def _changes(
    objective: Objective,
    fit: Fit,
    hessian: Hessian,
    tolerance: Array,
    tangents: list[Array],
    *,
    moving: tuple[bool, ...],
) -> tuple[Fit, Array]:
    """The fit's tangent, for those of the objective's `moving` leaves, and whether it exists."""
    (leaves, structure), z = jax.tree.flatten(objective), fit._z
    assert z is not None and fit._verdict is not None
    (gradient, *_, slope), (push, of_value, of_entries, _) = jvp_of(
        lambda *xs: _at_fixed_z(jax.tree.unflatten(structure, xs), z), leaves, moving, tangents
    )
    dz = hessian.solve(push)
    of_entries += jax.jvp(objective.vector, (z,), (dz,))[1]
    wanted = {
        "params": objective.layout.unflatten(of_entries),
        "log_likelihood": of_value + slope @ dz,
        "_z": dz,
    }

    left = lax.stop_gradient(gradient @ hessian.solve(gradient))
    at_top = left < jnp.maximum(_SHORT_OF_TOP, _TOLERANCES * tolerance) ** 2
    proper = (fit._status <= Status.BOUNDARY) & hessian.is_definite & at_top
    proper &= (fit._verdict.flags[objective.layout.creased] != Flag.BOUNDARY).all()

    # Each other field depends on all the data, in a way that is not worked out.
    anything = sum(tangent.sum().real for tangent in tangents)
    fields = jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jnp.floating) else None, fit)
    fields = replace(fields, _count=None)
    changes = replace(jax.tree.map(lambda x: jnp.full_like(x, anything), fields), **wanted)
    flags = jax.tree.map(lambda _: proper, wanted)
    return nan_unless(replace(jax.tree.map(lambda _: False, fields), **flags), changes), proper


def _zero_tangent(x: Array) -> Any:
    dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else jax.dtypes.float0
    return np.zeros(x.shape, dtype)


def with_derivatives(name: str, objective: Objective, fit: Fit, tolerance: Array) -> Fit:
    """A fit that came without derivatives, with those of the objective's maximum."""
    if is_eager(objective):
        return fit
    leaves, structure = jax.tree.flatten((objective := objective.closed(), fit, tolerance))
    count = len(jax.tree.leaves(objective))
    of_fit: Any = jax.tree.structure(fit)

    def derivative(operands: Sequence[Any], moving: Sequence[bool], tangents: list[Array]) -> Any:
        objective, given, tolerance = jax.tree.unflatten(structure, operands)
        results = run(*operands)  # Which have derivatives in their turn.
        fit = jax.tree.unflatten(of_fit, results)
        verdict, own = given._verdict, tuple(moving[:count])
        hessian = hessian_at(objective, fit._z, ~verdict.at_bound, verdict.root, tolerance)
        changes, proper = _changes(objective, fit, hessian, tolerance, tangents, moving=own)
        if known(~proper):
            cause = (
                "It is at a kink, on a ridge, or on the boundary of a stable matrix"
                if given.converged
                else f"Status: {given.status}"
            )
            warn(f"{name} has no proper maximum, so its derivatives are NaN. {cause}.")
        pairs = zip(of_fit.flatten_up_to(changes), results, strict=True)
        return results, [_zero_tangent(x) if change is None else change for change, x in pairs]

    run = with_rule(lambda *operands: list(operands[count:-1]), derivative)
    return jax.tree.unflatten(of_fit, run(*leaves))


def refusing_derivatives(objective: Objective, result: Any, reason: str) -> Any:
    """A result that came without derivatives. Asking for one is a ValueError."""
    if is_eager(objective):
        return result

    @jax.custom_jvp
    def run(objective: Objective, result: Any) -> Any:
        return result

    @run.defjvp
    def refuse(operands: Any, tangents: Any) -> Any:
        raise ValueError(f"{reason} Or keep its arguments out with jax.lax.stop_gradient.")

    return run(objective.closed(), result)
