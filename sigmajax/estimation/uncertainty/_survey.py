"""Look about an estimate, along axes that are one standard error long by the expected information.

Along each, narrow differences of the exact gradient give the observed information. On these axes
it is near the identity, so its error is small for any units and correlations. Then a wide step, one
error away, shows whether the likelihood really falls as that curvature says.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import positive_part, symmetrize, unit_scale
from sigmajax._xla import branch, choose, each, namespace, or_nan, together, while_loop
from sigmajax.estimation.optimizers._run import Point

_WIDE = 5
"""Rungs below this are narrow. Those above it bend the wide step back onto a curved ridge."""
_FAR = _WIDE + 4
"""Two rungs, 10 and 100 errors away, tell a peak from a ripple. Only doubt calls for them."""
_DONE = _FAR + 2


class Survey(NamedTuple):
    """What was found along one axis or, stacked, along each."""

    column: Array
    """Of the negative Hessian in z, on the axes."""
    unevenness: Array
    """The part of the gradient's change that is even in the step, against the part that is odd.

    The error of `column` is about its square. A kink or noise makes it large at any small step.
    """
    gradients: Array
    """(2, p), on the axes, a narrow step to either side."""
    falls: Array
    """(2,), the fall a wide step to either side, over what the curvature predicts."""
    far_fall: Array
    """The least fall many errors away, or infinity if that was not looked at."""
    best_z: Array
    best_value: Array

    def smooth(self) -> Array:
        """Whether the narrow differences can be believed."""
        return self.unevenness < 0.05

    def skewed(self) -> Array:
        """Whether the likelihood is far from a parabola within an error of its top."""
        return ~((self.falls < 1.15) & (self.falls > 1 / 1.15)).all(-1)


class _State(NamedTuple):
    rung: Array
    h: Array
    offsets: Array
    found: Survey


class _Axis(NamedTuple):
    """The walk along one direction. `own` picks it from the axes, and is zero for a flat one."""

    centre: Point
    axes: Array
    bounded: Array
    size: Array
    observed: bool
    doubt: Any
    direction: Array
    own: Array

    def usual(self) -> float:
        """The narrow step, in standard errors, that balances truncation against rounding."""
        return float(np.finfo(self.axes.dtype).eps) ** (1 / 7)

    def at(self, rung: Any, h: Array, found: Survey) -> _State:
        """The state that steps h to either side."""
        xp = namespace(h)
        offsets = xp.stack([h * self.direction, -h * self.direction])
        return _State(xp.asarray(rung, np.int32), h, offsets, found)

    def longest(self) -> Array:
        """The step that moves no logarithm by more than 1."""
        xp = namespace(self.direction)
        return 1 / xp.where(self.bounded, xp.abs(self.direction), 0).max()

    def curvature(self, found: Survey) -> Array:
        """The curvature that the standard error rests on."""
        xp, along = namespace(found), found.column @ self.own
        return xp.where(self.observed & found.smooth() & (along > 0), along, 1)

    def narrow(self, state: _State, ends: Point) -> _State:
        """Difference the gradient, and shorten the step if that can be seen to help."""
        xp, usual, (rung, h, _, found) = namespace(ends), self.usual(), state
        gradients = ends.gradient @ self.axes
        up, down = (gradients - self.centre.gradient @ self.axes) / h
        column = (down - up) / 2
        along = xp.maximum(xp.abs(column @ self.own), 1)
        excess = xp.where(xp.isfinite(ends.value).all(), h * xp.sqrt(along) / usual, np.inf)
        too_long = ~(excess < 10)
        unevenness = xp.where(too_long, np.inf, xp.abs(up + down).max() / 2 / along)

        is_first = xp.isinf(found.unevenness)
        found = choose(is_first & ~too_long, found._replace(gradients=gradients), found)
        better = found._replace(column=column, unevenness=unevenness)
        found = choose(unevenness < found.unevenness, better, found)
        shorter = h * xp.fmax(xp.where(too_long, 1 / excess, usual / 4 / unevenness), 1e-3)
        again = is_first & (unevenness > usual / 2) & (rung + 1 < _WIDE)
        wide = xp.minimum(self.curvature(found) ** -0.5, self.longest())
        return self.at(xp.where(again, rung + 1, _WIDE), xp.where(again, shorter, wide), found)

    def wide(self, state: _State, ends: Point) -> _State:
        """Measure the falls. At a kink the curvature that matters is that across this step."""
        xp, (rung, h, offsets, found) = namespace(ends), state
        across = (ends.gradient[1] - ends.gradient[0]) @ self.axes / (2 * h)
        kinked = (rung == _WIDE) & ~found.smooth() & xp.isfinite(ends.value).all()
        found = found._replace(column=xp.where(kinked, across, found.column))

        slopes = xp.where(found.smooth(), offsets @ self.centre.gradient, 0)
        falls = (self.centre.value + slopes - ends.value) / (self.curvature(found) * h**2 / 2)
        found = found._replace(falls=xp.fmin(found.falls, falls))
        steep = xp.isfinite(falls) & (found.falls > 3) & self.own.any()
        back = xp.where(steep[:, None], together(self.back_to_ridge, ends), 0)
        doubt = self.own.any() & (self.doubt | found.skewed())
        onward = self.farther(xp.where(doubt, _FAR, _DONE), h, found)
        return choose(
            steep.any() & (rung + 1 < _FAR), _State(rung + 1, h, offsets + back, found), onward
        )

    def farther(self, rung: Array, h: Array, found: Survey) -> _State:
        """Ten times as far, if that is still a small change to the parameters."""
        xp = namespace(h)
        small = (xp.abs(10 * h * self.direction) < 0.1 * self.size).all()
        return self.at(xp.where(small, rung, _DONE), 10 * h, found)

    def far(self, state: _State, ends: Point) -> _State:
        """Note the least fall."""
        xp, (rung, h, _, found) = namespace(ends), state
        fall = xp.fmin(found.far_fall, (self.centre.value - ends.value).min())
        return self.farther(rung + 1, h, found._replace(far_fall=fall))

    def back_to_ridge(self, end: Point) -> Array:
        """A scoring step along all the other axes."""
        xp, others = namespace(end), self.axes * (1 - self.own)
        information = self.centre.information if end.information is None else end.information
        assert information is not None
        ridge = self.usual() ** 2 * xp.eye(len(others), dtype=others.dtype)
        return others @ or_nan(
            "solve", others.T @ information @ others + ridge, end.gradient @ others
        )


def survey(
    evaluate: Callable[[Array], Point],
    centre: Point,
    axes: Array,
    flat: Array,
    bounded: Array,
    size: Array,
    *,
    observed: bool = True,
    doubt: Any = False,
    narrow_only: bool = False,
) -> Survey:
    """Walk the columns of `axes`, and take one step along those of `flat`. No column is in both.

    The falls are those one `observed` error away, or else one expected error.
    """
    xp = namespace(centre)

    def walk(pair: tuple[Array, Array]) -> Survey:
        axis = _Axis(centre, axes, bounded, size, observed, doubt, *pair)

        def probe(state: _State) -> _State:
            ends, found = each(evaluate, centre.z + state.offsets), state.found
            top = xp.argmax(xp.where(xp.isnan(ends.value), -np.inf, ends.value))
            higher = found._replace(best_z=ends.z[top], best_value=ends.value[top])
            state = state._replace(found=choose(ends.value[top] > found.best_value, higher, found))
            narrow, wide, far = (
                partial(f, state, ends) for f in (axis.narrow, axis.wide, axis.far)
            )
            return branch(state.rung < _WIDE, narrow, lambda: branch(state.rung < _FAR, wide, far))

        curved, infinite = axis.own.any(), xp.full_like(centre.value, np.inf)
        nothing = Survey(
            column=xp.full_like(centre.z, np.nan),
            unevenness=xp.where(curved, infinite, 0),
            gradients=xp.stack([centre.gradient @ axes] * 2),
            falls=xp.stack([infinite] * 2),
            far_fall=infinite,
            best_z=centre.z,
            best_value=centre.value,
        )
        rung = xp.where(curved, 0, xp.where(axis.direction.any(), _WIDE, _DONE))
        h = xp.where(curved, axis.usual() * xp.minimum(axis.longest(), 1), 1)
        last = _WIDE if narrow_only else _DONE
        return while_loop(lambda state: state.rung < last, probe, axis.at(rung, h, nothing)).found

    return each(walk, ((axes + flat).T, xp.diag(axes.any(0).astype(axes.dtype))))


def observed_information(found: Survey, centre: Point, axes: Array, bend: Array) -> Array:
    """The negative Hessian in natural units, on the axes. `bend` is `Layout.bend`."""
    xp, used = namespace(centre), axes.any(0)
    H = symmetrize(found.column) + found.smooth().all() * axes.T * (centre.gradient * bend) @ axes
    return xp.where(used[:, None] & used, H, xp.eye(len(H), dtype=H.dtype))


def by_differences(
    evaluate: Callable[[Array], Point], centre: Point, size: Array, bend: Array
) -> Array:
    """A stand-in for the expected information, for a model that has no forward mode.

    `size` is a first guess at the standard errors, which a second round improves.
    """
    xp = namespace(centre)

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, size, guess = state
        axes, point = xp.diag(size), centre._replace(information=guess)
        found = survey(evaluate, point, axes, 0 * axes, bend != 0, size, narrow_only=True)
        H = observed_information(found, point, axes, bend) / size[:, None] / size
        return rounds + 1, xp.where(unit_scale(H) > 0, unit_scale(H), size), H

    H = while_loop(lambda state: state[0] < 2, refine, (xp.int32(0), size, xp.diag(size**-2)))[2]
    return positive_part(H, flip=True)
