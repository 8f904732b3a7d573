"""What the data still to come say of the state, in the affine model of `rules.iterated`.

That is a function psi_k(x_k), the exponential of a quadratic, found by a backward information
filter. Particles are drawn towards it and resampled by it. It cancels from their final weights, so
a poor guide costs variance and no bias, and on a linear Gaussian model all the weights are equal.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._engines.iterated import Iterated
from sigmajax._engines.links import link_of
from sigmajax._linalg import Factored, cholesky, log_det, symmetrize, wrap
from sigmajax._problem.problem import Problem
from sigmajax._system.series import Datum, Series
from sigmajax._system.system import Row, Step, System
from sigmajax._xla import choose, namespace, to_host


class Lookahead(NamedTuple):
    """log psi(x) = shift' v - v' precision v / 2, where v is x less `centre`."""

    centre: Array
    shift: Array
    precision: Array

    def log(self, x: Array, angles: tuple[int, ...]) -> Array:
        """Its value at x."""
        v = wrap(x - self.centre, angles)
        return v @ (self.shift - self.precision @ v / 2)

    def narrowed(self, root: Array) -> Factored:
        """The precision of the unit noise e in x = mean + root e, once psi is taken in."""
        return Factored.of(np.eye(root.shape[1], dtype=root.dtype) + root.T @ self.precision @ root)

    def draw(
        self, mean: Array, root: Array, z: Array, angles: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """The noise e, from the unit draw z, and log p(e) / q(e)."""
        M = self.narrowed(root)
        pull = self.shift - self.precision @ wrap(mean - self.centre, angles)
        e = M.W.T @ (M.W @ (root.T @ pull) + z)
        return e, (z @ z - e @ e - log_det(M.L)) / 2


class Guide(NamedTuple):
    """For each row, psi with and without its own measurement. And psi of x_0."""

    with_own: Lookahead
    ahead: Lookahead
    initial: Lookahead


def _guide(engine: Iterated, system: System, series: Series) -> Guide:
    """The guide of one series. Where the smoother fails it is flat, as in the bootstrap filter."""
    series, angles = engine.placed(system, series), system.angles

    def keep(row: Row, step: Step) -> Any:
        link, about, update = link_of(engine.rule, row, step), row.datum.about, step.update
        mean = link.predicted.mean + link.A @ wrap(about.earlier.mean - link.filtered.mean, angles)
        H = link.evidence.H
        signal = update.h.mean + H @ wrap(about.later.mean - update.prior.mean, angles)
        return mean, link.A, cholesky(link.Q.cov), row.measurement.information(update, H, signal)

    def back(later: Any, datum: Datum, affine: Any) -> tuple[Any, Any]:
        (mean, A, root, own), centre = affine, datum.about.later.mean
        ahead = Lookahead(centre, *later)
        both = Lookahead(centre, later[0] + own[0], later[1] + own[1])
        spread = both.narrowed(root).W @ root.T
        B = spread @ both.precision
        precision = both.precision - B.T @ B
        shift = both.shift - B.T @ (spread @ both.shift) - precision @ wrap(mean - centre, angles)
        earlier = A.T @ shift, symmetrize(A.T @ precision @ A)
        return choose(datum.active, earlier, later), (both, ahead)

    flat = jax.tree.map(jnp.zeros_like, tuple(system.prior))
    first, rows = series.scan(back, flat, engine.sweep(system, series, keep).kept, reverse=True)
    found = Guide(*rows, Lookahead(series.about.earlier.mean[0], *first))  # type: ignore[call-arg]
    usable = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(found)]).all()
    return jax.tree.map(lambda x: jnp.where(usable, x, 0), found)


def _iterating(problem: Problem) -> Problem:
    return replace(problem, engine=Iterated.of(problem.engine))


def guides(problem: Problem, params: Any) -> Guide:
    """The guide of each series."""
    return _iterating(problem).each(_guide, params)


def guides_without(problem: Problem, params: Any, rows: Array) -> Guide:
    """The guides as if these rows were missing. They share the smoother of `rules.iterated`."""
    ys = namespace(rows).where(rows[..., None], np.nan, to_host(problem.series.ys))
    problem = _iterating(problem.with_series(ys=ys))
    return guides(problem.with_series(about=problem.runner(params)(Iterated.survey)[0]), params)
