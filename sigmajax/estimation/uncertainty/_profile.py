"""Intervals from the profile likelihood, which need no quadratic approximation.

The profile of an entry is the highest objective for each of its values. It is followed outwards
from the estimate, on the log or logit scale t of the entry's bounds. Each point maximises the
objective less a spring that pulls t to a target. Wherever t then rests is exactly on the profile,
and the spring's force is the profile's slope. That serves an entry of a covariance like any other.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sigmajax._linalg import unit_scale
from sigmajax._model.checks import warn
from sigmajax._model.state_space import Model
from sigmajax._problem.arguments import thaw
from sigmajax._problem.problem import DEFAULT_RULE
from sigmajax._xla import (
    assign,
    choose,
    each,
    is_bare,
    is_traced,
    namespace,
    to_host,
    together,
    while_loop,
)
from sigmajax.estimation._objective import Objective, solved
from sigmajax.estimation._result import Fit
from sigmajax.estimation._status import Status
from sigmajax.estimation._summary import entries
from sigmajax.estimation.optimizers._run import Point, Run, drive
from sigmajax.estimation.optimizers._scoring import Scoring
from sigmajax.estimation.uncertainty._verdict import GAIN
from sigmajax.inference._report import Report, normal_quantile, report
from sigmajax.rules._base import Rule

_MOST_POINTS = 40
_PATIENCE = 5.0
"""Seconds after which a bare call starts to show its progress."""


class Curves(NamedTuple):
    """For each free entry and each side, the end of its interval and the points on the way."""

    end: Array
    sure: Array
    """False if the end is where the optimiser or the filter failed, not where the profile fell."""
    coordinates: Array
    falls: Array
    best_z: Array
    best_gain: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Profile:
    """The result of `profile`."""

    lower: Any
    upper: Any
    _fit: Fit
    _curves: Curves
    _values: Array
    """The entry's own value at each point of `_curves`."""
    _better: Array
    _level: float = field(metadata={"static": True})

    def summary(self) -> Report:
        """The estimates with their intervals, and any caveats."""
        if np.ndim(self._fit._status):
            raise ValueError("summary() needs one profile: pick it with jax.tree.map first.")
        layout, names = self._fit._layout, self._fit._layout.names()
        columns = [entries(x) for x in (self._fit.params, self.lower, self.upper)]
        table = [["parameter", "estimate", f"{100 * self._level:g}% interval, from", "to"]]
        table += [[names[i], *(f"{column[i]:.6g}" for column in columns)] for i in layout.free]
        unsure = layout.free[~np.asarray(self._curves.sure).all(1)]
        notes = self._caveat()
        if len(unsure):
            notes.append(
                "The filter or the optimiser failed before the end of the profile, so the interval "
                f"may be wider, for {', '.join(names[i] for i in unsure)}."
            )
        return report(["Intervals from the profile likelihood."], table, notes)

    def _caveat(self) -> list[str]:
        gain, layout = float(np.asarray(self._curves.best_gain).max()), self._fit._layout
        if not gain > 0:
            return []
        place = ", ".join(
            f"{layout.names()[i]} {np.asarray(self._better)[i]:.6g}" for i in layout.free
        )
        return [
            f"The profile found a better optimum, higher by {gain:.3g}, so these intervals are not "
            f"valid. Fit again from {place}."
        ]

    def __repr__(self) -> str:
        return f"Profile(lower={self.lower!r}, upper={self.upper!r})"


class _Mark(NamedTuple):
    """A point on a profile, `distance` out in t, where it has fallen by `root`^2 / 2."""

    z: Array
    distance: Array
    root: Array
    slope: Array


class _Walk(NamedTuple):
    points: Array
    target: Array
    inside: _Mark
    """The farthest point within the interval, and `outside` the distance of the nearest beyond."""
    outside: Array
    last: _Mark
    done: Array
    curves: Curves


def _follow(objective: Objective, top: Point, quantile: float, k: Array, side: Array) -> Curves:
    """Walk out along the profile of free entry k until it has fallen by `quantile`^2 / 2."""
    layout, xp, eps = objective.layout, namespace(top), float(np.finfo(top.z.dtype).eps)
    t0, direction = (x[k] for x in layout.coordinates(top.z))
    bounded, alone = layout.outward(top.z)[k] != 0, xp.abs(direction) @ unit_scale(top.information)  # type: ignore[arg-type]
    unit = xp.where(bounded, 1, xp.where(alone > 0, alone, objective.size(top.z)[k]))
    # So far out, a parameter cannot be told from its bound or from infinity.
    horizon = xp.where(
        bounded,
        -0.8 * np.log(eps) + xp.log(xp.maximum(alone, 1)) * (side * t0 < 0),
        1e6 * xp.maximum(unit, xp.abs(t0)),
    )

    def settle(walk: _Walk) -> tuple[_Mark, Array, Array]:
        """The point near the target, its fall, and whether it was reached."""
        stiffness = 400 / xp.where(bounded, xp.minimum(walk.target, 1), walk.target) ** 2
        anchor = t0 + side * (walk.target + xp.abs(walk.last.slope) / stiffness)

        def stretch(z: Array) -> tuple[Array, Array]:
            t, gradient = (x[k] for x in layout.coordinates(z))
            return t - anchor, gradient

        def pulled(z: Array) -> Point:
            point, (gap, gradient) = objective.probe(z), stretch(z)
            information = top.information if point.information is None else point.information
            return Point(
                z,
                point.value - stiffness * gap**2 / 2,
                point.gradient - stiffness * gap * gradient,
                information + stiffness * xp.outer(gradient, gradient),
            )

        method = Scoring(pulled, layout.outward, eps**0.25, objective.noise())
        state, run = drive(method.step, method.init(walk.inside.z), Run.begin(top.z, 100))
        z, value, force, _ = state.point
        gap, gradient = stretch(z)
        fall = top.value - value - stiffness * gap**2 / 2
        slope = -side * (stiffness * gap + force @ gradient / (gradient @ gradient))
        mark = _Mark(z, side * (gap + anchor - t0), xp.sqrt(2 * xp.maximum(fall, 0)), slope)
        return mark, fall, (run.status == Status.CONVERGED) | (state.least < 0.1)

    def advance(walk: _Walk) -> _Walk:
        mark, fall, reached = settle(walk)
        within = mark.root < quantile
        blocked = (
            within
            & ~reached
            & (mark.distance - walk.inside.distance < (walk.target - walk.inside.distance) / 2)
        )
        inside = choose(within & (mark.distance > walk.inside.distance), mark, walk.inside)
        outside = xp.where(blocked, walk.target, xp.where(within, walk.outside, mark.distance))

        newton = mark.distance + (quantile - mark.root) * mark.root / mark.slope
        # On a log scale, long strides are safe only where the profile is level.
        stride = xp.where(
            bounded, 2 - xp.log(xp.clip(xp.abs(inside.slope), eps**0.5, 1)) / 2, np.inf
        )
        farthest = xp.minimum(
            inside.distance + xp.minimum(3 * inside.distance + walk.target, stride), outside
        )
        sound = reached & (mark.root > 0.01) & (inside.distance < newton) & (newton < farthest)
        target = xp.where(
            sound, newton, xp.where(farthest < outside, farthest, (inside.distance + outside) / 2)
        )

        found = xp.abs(mark.root - quantile) < eps**0.2
        endless, cornered = inside.distance > horizon, outside - inside.distance < 1e-4 * outside
        cornered &= xp.isfinite(outside)
        end = xp.where(
            endless,
            np.inf,
            xp.where(found & sound, newton, xp.where(found, mark.distance, inside.distance)),
        )
        curves, gain = (
            walk.curves,
            xp.where(-fall > xp.maximum(10 * GAIN, objective.noise()), -fall, 0),
        )
        best = choose(gain > curves.best_gain, (mark.z, gain), curves[-2:])
        curves = Curves(
            t0 + side * end,
            (found & reached) | endless,
            assign(curves.coordinates, walk.points, t0 + side * mark.distance),
            assign(curves.falls, walk.points, fall),
            *best,
        )
        last = mark._replace(slope=mark.slope * reached)
        return _Walk(
            walk.points + 1, target, inside, outside, last, found | endless | cornered, curves
        )

    zero, blank = 0 * top.value, xp.full(_MOST_POINTS, np.nan, top.z.dtype)
    origin, no = _Mark(top.z, zero, zero, zero), zero != 0
    first = xp.where(bounded, xp.where(alone > 0, xp.minimum(alone, 1), 1), unit) * quantile / 2
    curves = Curves(t0, no, blank, blank.copy(), top.z, zero)
    walk = _Walk(xp.int32(0), first, origin, zero + np.inf, origin, no, curves)
    return while_loop(lambda walk: ~walk.done & (walk.points < _MOST_POINTS), advance, walk).curves


def _profile(objective: Objective, z: Array, *, level: float) -> tuple[Any, ...]:
    layout, given, began = objective.layout, objective.given, time.monotonic()
    top, p, xp = objective.informed(to_host(z)), len(z), namespace(given)

    def both_sides(k: Array) -> Curves:
        if not is_traced(k) and time.monotonic() - began > _PATIENCE:
            print(f"profiling {layout.names()[layout.free[k]]}, {k + 1} of {p}", flush=True)
        follow = partial(_follow, objective, top, normal_quantile(level), k)
        return each(follow, xp.array([-1, 1], z.dtype))

    curves = each(both_sides, xp.arange(p))
    natural = partial(layout.from_coordinates, given=given)
    ends = together(natural, curves.end.T)
    values = together(natural, curves.coordinates.reshape(p, -1).T)[:, layout.free].T
    best = curves.best_z.reshape(-1, p)[curves.best_gain.argmax()]
    ordered = layout.unflatten(ends.min(0)), layout.unflatten(ends.max(0))
    return ordered, curves, values, objective.vector(best)


def profile(
    model: Model,
    fit: Fit,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    log_prior: Callable[[Any], Any] | None = None,
    level: float = 0.95,
) -> Profile:
    """Intervals from the profile likelihood: the values that a likelihood-ratio test would keep.

    They are far more accurate than standard errors on a short series, and exist at a boundary.
    Give the arguments that `fit` was given. Its constraints and fixed entries are kept.

    Returns:
        `lower` and `upper`, shaped like `params`, and `summary()`. An end that the data do not
        bound is the constraint's bound, or infinite.

    >>> model, ys = sj.models.local_level, sj.datasets.nile().ys
    >>> fit = sj.fit(model, {"q": 1, "r": 1}, ys, constraints=sj.positive)
    >>> ends = sj.profile(model, fit, ys)
    >>> print(f"{ends.lower['q']:.0f} to {ends.upper['q']:.0f}")
    252 to 5985
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of sj.fit or sj.em, got {type(fit).__name__}.")
    if np.ndim(fit._status):
        raise ValueError("fit must be one fit: call profile inside jax.vmap for a batch.")
    normal_quantile(level)
    shared = model, fit.params, ys, inputs, rule, None, None, log_prior
    objective = Objective.of(*shared, scoring=True, layout=fit._layout)
    z = _estimate(objective, fit)
    ends, *rest = solved(_profile, objective, z, level=level)
    result = Profile(*thaw(ends), fit, *rest, level)  # type: ignore[call-arg]
    if is_bare(result):
        for caveat in result._caveat():
            warn(caveat)
    return result


def _estimate(objective: Objective, fit: Fit) -> Array:
    """The z of the fit, after a check that it was a fit to this problem."""
    with np.errstate(all="ignore"):
        z = objective.layout.to_free(objective.given) if fit._z is None else to_host(fit._z)
        if not is_bare(objective):
            return z
        now = float(objective.probe(z).value - objective.prior_of(objective.start))
    then = float(fit.log_likelihood)
    if not abs(now - then) <= 10 * objective.noise() + 1e-6 * abs(then):
        raise ValueError(
            f"fit has the log-likelihood {then:.8g}, but these arguments give {now:.8g} at its "
            "params. Give profile the model, ys, inputs and rule of a fit that has converged."
        )
    return z
