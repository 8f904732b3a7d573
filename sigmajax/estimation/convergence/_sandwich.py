"""Standard errors that hold when the model is not exact: the sandwich H^-1 B H^-1.

H is the observed information, and B the variance of the gradient, as the data's own terms show it.
All is done along the columns of a root of H^-1, where H is the identity. So is B if the model is
right, and that stands in wherever too few of the data tell of B.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import positive_part, precision
from sigmajax._xla import assign, each, is_traced, namespace, or_nan, to_host
from sigmajax.estimation.convergence._leverage import Leverage
from sigmajax.estimation.objective._objective import Objective, prior_along

_STEP_DIGITS = 1 / 7
"""A share of the digits, in standard errors: 0.006 in float64, and 0.1 in float32. Second
differences of single rows' terms need so long a step."""

_MANY_SERIES, _SERIES_PER_PARAMETER = 10, 3
"""With fewer, the series' own scores give too noisy a variance."""

_SILENT = 1e-3
"""The scores' sum of squares in a direction, over the usual. No wrong model makes it so small."""

_ANDREWS = 1.1447
"""The constant of his bandwidth for Bartlett's weights."""


class Sandwich(NamedTuple):
    """Two matrices (p, p), by which to multiply a verdict's root."""

    factor: Array
    """It gives the root of the robust covariance."""
    scarce: Array
    """It gives that of the part which too few data determine, and which is not robust."""


class _Rows(NamedTuple):
    """The rows of each series (B, T), with those that are measured first. Lags count only those."""

    order: Array
    measured: Array

    @classmethod
    def of(cls, ys: Array) -> "_Rows":
        xp, measured = namespace(ys), (ys == ys).any(-1).reshape(-1, ys.shape[-2])
        order = xp.argsort(~measured, 1, stable=True)
        return cls(order, xp.take_along_axis(measured, order, 1))

    def packed(self, terms: Array) -> Array:
        """The rows' terms in this order."""
        return namespace(terms).take_along_axis(terms.reshape(self.order.shape), self.order, 1)


def _running_totals(rows: Array) -> Array:
    """(B, T + 1, ...), the sums of none, one, two and more of the first rows."""
    xp = namespace(rows)
    return xp.concatenate([xp.zeros_like(rows[:, :1]), xp.cumsum(rows, 1)], 1)


def _window(scores: Array, rows: Array) -> Array:
    """One more than the last lag that has a weight, for series of so many measured `rows`.

    It is Newey and West's rule of thumb or, if the scores are more persistent than that allows,
    Andrews's choice for a first-order autoregression.
    """
    xp, squares = namespace(scores), (scores**2).sum((0, 1))
    lagged = (scores[:, 1:] * scores[:, :-1]).sum((0, 1))
    rho = xp.where(squares > 0, lagged / squares, 0)
    by_persistence = _ANDREWS * (4 * rho**2 / (1 - rho**2) ** 2 * rows) ** (1 / 3)
    window = xp.fmax(by_persistence.max(), 1 + 4 * (rows / 100) ** (2 / 9))
    return xp.floor(xp.fmin(window, scores.shape[1])).astype(np.int32)


def _newey_west(scores: Array, measured: Array) -> tuple[Array, Any]:
    """The variance of their sum, with weights that fall linearly with the lag, and the window.

    That is the mean square of their sums over a sliding window.
    """
    xp, (series, T, p) = namespace(scores, measured), scores.shape
    count = measured.sum().astype(scores.dtype)
    centred = xp.where(measured[..., None], scores - scores.sum((0, 1)) / count, 0)
    window, ends = _window(centred, count / series), np.arange(1, 2 * T)
    totals = _running_totals(centred)
    sums = totals[:, np.minimum(ends, T)] - totals[:, xp.clip(ends - window, 0, T)]
    sums = sums.reshape(-1, p)
    return sums.T @ sums / window, window


def _between_series(scores: Array) -> Array:
    """The variance of their sum, from each series' own total. Any dependence within is allowed."""
    totals = scores.sum(1)
    centred = totals - totals.mean(0)
    return centred.T @ centred


def _in_stretches(window: Any, T: int) -> Callable[[Array], Array]:
    """The function that sums rows (B, T) over stretches of this length, of all series in turn."""
    shortest = 2 if is_traced(window) else int(window)  # The rule of thumb never gives less.
    ends = namespace(window).minimum(window * np.arange(-(-T // shortest) + 1), T)

    def sums(rows: Array) -> Array:
        totals = _running_totals(rows)[:, ends]
        return (totals[:, 1:] - totals[:, :-1]).ravel()

    return sums


def _curvatures(
    changes: Callable[[Array], Array], up: Array, down: Array, summed: Callable[[Array], Array]
) -> Array:
    """(G, p, p), each part's negative second differences.

    `changes` gives those of the rows' terms in a step, and `up` and `down` hold them for each axis.
    """
    xp, p = namespace(up), len(up)
    steps, (i, j) = xp.eye(p, dtype=up.dtype), np.tril_indices(p, -1)
    own = -each(summed, up + down).T
    parts = own[..., None] * steps
    if p == 1:
        return parts

    def at(step: Array) -> Array:
        return summed(changes(step))

    # Steps to both sides leave no third derivative, which would depend on how the axes are turned.
    corners = steps[i] + steps[j]
    ahead, behind = xp.split(each(at, xp.vstack([corners, -corners])), 2)
    between = -((ahead + behind).T + own[:, i] + own[:, j]) / 2
    return assign(assign(parts, np.s_[:, i, j], between), np.s_[:, j, i], between)


def _silent(scores: Array, known: Array) -> Array:
    """The projection on the directions in which no row has a score, as along a fold."""
    xp = namespace(scores)
    values, vectors = or_nan("eigh", scores.T @ scores + known)
    silent = vectors * (values < _SILENT * xp.clip(values.max(), _SILENT, 1))
    return silent @ silent.T


def series_needed(parameters: int) -> int:
    """How many a pool must have, for any dependence within a series to be allowed for."""
    return max(_MANY_SERIES, _SERIES_PER_PARAMETER * parameters)


def sandwich(objective: Objective, z: Array, root: Array) -> Sandwich:
    """The sandwich at z, by differences, which need no autodiff. A prior counts as right."""
    (z, root), ys = to_host((z, root)), objective.likelihood.ys
    xp, axes = namespace(z, root, ys), objective.free_directions(z, root)
    rows = _Rows.of(ys)
    step = precision(z.dtype, _STEP_DIGITS)
    steps = xp.eye(len(z), dtype=z.dtype)

    def terms(along: Array) -> Array:
        return rows.packed(objective.likelihood.terms(objective.params(z + step * axes @ along)))

    found = each(terms, xp.vstack([0 * z, steps, -steps]))
    centre, (up, down) = found[0], xp.split(found[1:] - found[0], 2)
    scores = xp.moveaxis(up - down, 0, -1) / (2 * step)
    series, T = centre.shape
    if series >= series_needed(len(z)):
        B, window = _between_series(scores), T
    else:
        B, window = _newey_west(scores, rows.measured)
    parts = _curvatures(lambda along: terms(along) - centre, up, down, _in_stretches(window, T))

    known = xp.diag(~axes.any(0)).astype(z.dtype)  # No axis is there, for what has no error.
    if objective.log_prior is not None:
        line = objective.line(z, objective.jacobian(z) @ axes)
        known = known + positive_part(-to_host(prior_along(objective.log_prior, line))[2])
    inflation, scarce, borrowed = Leverage.of(parts / step**2, known)
    silent = _silent(scores.reshape(-1, len(z)), known)
    scarce, borrowed = scarce + silent, xp.hstack([borrowed, silent])
    values, vectors = or_nan("eigh", inflation @ (B + known) @ inflation.T + borrowed @ borrowed.T)
    factor = vectors * xp.sqrt(xp.maximum(values, 0)) @ vectors.T
    return Sandwich(factor.astype(z.dtype), scarce.astype(z.dtype))
