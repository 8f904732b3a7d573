"""Compare the three gradients with finite differences."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from sigmajax._linalg import HALF_THE_DIGITS, precision
from sigmajax._model.state_space import Model
from sigmajax._problem.arguments import thaw
from sigmajax._problem.problem import DEFAULT_RULE, Problem
from sigmajax._report import Judged, Report, report
from sigmajax._xla import compiled, each, namespace, static, to_host, with_own_settings
from sigmajax.estimation.gradients._jumps import JUMP_ADVICE, REACH, has_jump
from sigmajax.estimation.gradients._score import METHODS, build_problem_to_differentiate, run_score
from sigmajax.estimation.gradients._sensitivity import has_sensitivity_equations
from sigmajax.estimation.parameters._layout import Layout, entries, flatten, with_values
from sigmajax.inference._runs import total_log_likelihood
from sigmajax.inference.failures._causes import explain_failure
from sigmajax.rules._base import Rule

_LADDER_DIGITS = 0.7
"""The share of the digits that the steps span. Any shorter step would measure only rounding."""

_ROUNDINGS = 8
"""Units in the last place by which a log-likelihood is taken to be off."""

_ERROR_MARGIN, _AGREED_DIGITS = 10, 1 / 3
"""Gradients agree within this multiple of a difference's estimated error, or to this share of the
digits. A real mistake in a derivative is far larger than either."""

_DISAGREEMENT = (
    "The gradients disagree. Look for a wrong custom derivative or a stop_gradient in the model, "
    "or for a kink, jump or failure of the likelihood here."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class GradientCheck(Judged):
    """The result of `check_gradients`."""

    autodiff: Any
    sensitivity: Any
    fisher: Any
    finite_differences: Any
    ok: Array
    _agrees: Array
    _names: tuple[str, ...] = static()
    _jumps: Array | None = None
    """The entries near which the likelihood jumps. Results stored by earlier versions lack it."""

    def _report(self) -> Report:
        columns = self.autodiff, self.sensitivity, self.finite_differences, self.fisher
        numbers = map(entries, columns)
        table = [["parameter", "autodiff", "sensitivity", "finite differences", "fisher", ""]]
        jumps = np.zeros(len(self._names), bool) if self._jumps is None else np.asarray(self._jumps)
        words = np.where(jumps, "JUMPS", np.where(self._agrees, "ok", "MISMATCH"))
        for name, word, *values in zip(self._names, words, *numbers, strict=True):
            table.append([name, *(f"{x:.8g}" for x in values), str(word)])
        verdicts = {
            "The gradients agree.": self.ok,
            _DISAGREEMENT: "MISMATCH" in words,
            JUMP_ADVICE.format(", ".join(np.array(self._names)[jumps])): jumps.any(),
        }
        return report(
            [verdict for verdict, holds in verdicts.items() if holds],
            table,
            ["Fisher's gradient is approximate on nonlinear models, and is not judged."],
        )


def _difference(value: Any, z: Array, direction: Array, centre: Array) -> tuple[Array, Array]:
    """A derivative and its error: the best of a ladder of steps, central or one-sided."""
    eps = precision(z.dtype)
    size = jnp.abs(z @ direction) / direction.sum()
    rungs = int(-np.log2(eps) * _LADDER_DIGITS)
    # A parameter near zero may matter on the scale of 1, or on that of itself.
    tops = jnp.stack(
        [jnp.where(size > 0, size, precision(z.dtype, HALF_THE_DIGITS)), jnp.maximum(size, 1)]
    )
    h = jnp.exp2(jnp.floor(jnp.log2(tops)))[:, None] * 2.0 ** -jnp.arange(3, rungs, dtype=z.dtype)
    up, down = lax.map(lambda t: value(z + t * direction), jnp.stack([h, -h]).ravel()).reshape(
        2, *h.shape
    )

    def extrapolate(slopes: Array, orders: tuple[int, ...]) -> tuple[Array, Array]:
        for order in orders:  # Richardson's extrapolation.
            slopes = slopes[:, 1:] + (slopes[:, 1:] - slopes[:, :-1]) / (2**order - 1)
        changes = jnp.abs(jnp.diff(slopes))
        rounding = _ROUNDINGS * eps * (jnp.abs(centre) + 1) / h[:, len(orders) + 2 :]
        errors = jnp.maximum(changes[:, 1:], changes[:, :-1]) + rounding
        return slopes[:, 1:-1].ravel(), jnp.where(jnp.isfinite(errors), errors, jnp.inf).ravel()

    schemes = [
        extrapolate((up - down) / (2 * h), (2,)),
        extrapolate((up - centre) / h, (1, 2)),
        extrapolate((centre - down) / h, (1, 2)),
    ]
    slopes, errors = map(jnp.concatenate, zip(*schemes, strict=True))
    best = jnp.where(jnp.isfinite(errors), errors / (jnp.abs(slopes) + errors), 2).argmin()
    return slopes[best], errors[best]


@compiled
def _check(problem: Problem, params: Any) -> tuple[list[Any], Array, Array, Array]:
    z, unravel = ravel_pytree(params)
    forward = problem.model.forward and has_sensitivity_equations(problem)
    applies = {
        "autodiff": True,
        "sensitivity": forward,
        "fisher": forward and not problem.model.lack_for_em,
    }
    gradients = [
        run_score(problem, params, method=method)[0] if applies[method] else unravel(z * jnp.nan)
        for method in METHODS
    ]
    centre = total_log_likelihood(problem, params)

    def entry(pair: Array) -> tuple[Array, Array, Array]:
        def value(z: Array) -> Array:
            return total_log_likelihood(problem, unravel(z))

        alone, mirror = jax.nn.one_hot(pair, len(z), dtype=z.dtype)
        # An entry of a covariance cannot move alone, so its mirror image moves too.
        tied = (z @ alone == z @ mirror) & ~jnp.isfinite(value(z + 0.1 * jnp.abs(z).max() * alone))
        direction = jnp.where(tied, jnp.maximum(alone, mirror), alone)
        slope, error = _difference(value, z, direction, centre)
        return slope / direction.sum(), error, direction / direction.sum()

    places = unravel(jnp.arange(len(z), dtype=z.dtype))
    mirrors = jax.tree.map(lambda x: x.T if x.ndim == 2 and len(x) == len(x.T) else x, places)
    pairs = jnp.stack([ravel_pytree(tree)[0] for tree in (places, mirrors)], 1).astype(int)
    differences, errors, directions = lax.map(entry, pairs)

    autodiff, by_hand = (
        jnp.where(directions > 0, directions * ravel_pytree(gradient)[0], 0).sum(1)
        for gradient in (gradients[0], gradients[1 if forward else 0])
    )
    # An entry beside a zero variance cannot move either way, so the two methods check each other.
    movable = jnp.isfinite(errors)
    target, errors = jnp.where(movable, differences, by_hand), jnp.where(movable, errors, 0)
    allowed = _ERROR_MARGIN * errors + precision(z.dtype, _AGREED_DIGITS) * jnp.abs(target)
    agrees = jnp.maximum(jnp.abs(autodiff - target), jnp.abs(by_hand - target)) <= allowed
    agrees &= jnp.isfinite(centre)
    return [*gradients, unravel(differences)], agrees, agrees.all(), centre


def _jumps(problem: Problem, params: Any, value: Array) -> Array:
    """For each entry. The shortest differences agree with a gradient that misses every jump."""
    z = to_host(flatten(params))
    rounding = precision(z.dtype, HALF_THE_DIGITS) * (abs(value) + 1)

    def along(step: Array, t: Array) -> tuple[Array, Array]:
        moved = with_values(z + t * step, params, (False,) * len(jax.tree.leaves(params)))
        gradient, value, _ = to_host(run_score(problem, moved, method="autodiff"))
        return value, flatten(gradient) @ step

    with np.errstate(all="ignore"):
        steps = namespace(z, value).diag(REACH * z)
        return each(lambda step: has_jump(partial(along, step), rounding), steps)


@with_own_settings
def check_gradients(
    model: Model, params: Any, ys: Any, *, inputs: Any = None, rule: Rule = DEFAULT_RULE
) -> GradientCheck:
    """Check the gradient of `log_likelihood` against finite differences, entry by entry.

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.

    Returns:
        A comparison that prints as a table. `ok` says whether autodiff and the sensitivity
        equations both match finite differences, within the error that those are seen to have, and
        the likelihood has no jump within a quarter of any entry.
        `autodiff`, `sensitivity`, `fisher` and `finite_differences` are shaped like `params`.
        With a `custom_vjp` or `rules.iterated`, the middle two are NaN and are not judged.
        With `noise.nonadditive` or an identity link, `fisher` is NaN.

    >>> params, ys = {"q": 1e3, "r": 1e4}, sj.datasets.nile().ys
    >>> check = sj.check_gradients(sj.models.local_level, params, ys)
    >>> assert check.ok, check
    """
    problem, params = build_problem_to_differentiate(model, params, ys, inputs, rule)
    gradients, agrees, ok, value = _check(problem, params)
    explain_failure(problem, params, value)
    names = tuple(Layout(params, [], None).names())
    jumps = jnp.asarray(_jumps(problem, params, to_host(value)))
    return GradientCheck(*thaw(gradients), ok & ~jumps.any(), agrees, names, jumps)  # type: ignore[call-arg]
