"""The smoother's backward pass: values from the chain, and derivatives from the adjoints."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._engines.adjoints import Adjoint
from sigmajax._engines.chain import Chain, State, chain
from sigmajax._engines.links import Link
from sigmajax._engines.results import Pairs, Roots
from sigmajax._linalg import Gaussian, any_root, cholesky, diagonal, symmetrize, wrap
from sigmajax._system.series import Datum, Series
from sigmajax._xla import choose, tangent_only


class _Unit(NamedTuple):
    """The unit noise z of a filtered state, given all the data."""

    mean: Array
    root: Array
    excess: Array | None
    """What a chain's `excess` takes from the covariance of that root."""

    def earlier(self, row: Chain) -> "_Unit":
        """The unit noise of the state before this row."""
        root = any_root(jnp.hstack([row.back @ self.root, row.fresh]), len(self.mean))[0]
        excess = self.excess
        if excess is not None:
            excess = row.back @ excess @ row.back.T + row.excess @ row.excess.T
        return _Unit(row.shift + row.back @ self.mean, root, excess)

    def cov(self, A: Array, B: Array) -> Array:
        """Cov[A z, B z]."""
        cov = (A @ self.root) @ (B @ self.root).T
        return cov if self.excess is None else cov - A @ self.excess @ B.T

    def state(self, x: State, angles: tuple[int, ...]) -> tuple[Gaussian, Roots]:
        """The smoothed state."""
        mean, cov = wrap(x.mean + x.L @ self.mean, angles), symmetrize(self.cov(x.L, x.L))
        root, terms = x.L @ self.root, jnp.abs(x.L) @ jnp.sqrt((self.root**2).sum(1))
        if self.excess is not None:
            cov = jnp.where((diagonal(cov) < 0).any(), jnp.nan, cov)
            root = cholesky(cov)
        return Gaussian(mean, cov), Roots(root, terms, jnp.sqrt((x.L**2).sum(1)))


def _by_rotations(series: Series, last: State, rows: Chain, angles: tuple[int, ...]) -> Any:
    """For each row its two states and their covariance, and then the `Roots` of the later one."""

    def back(carry: Any, _: Datum, row: Chain) -> tuple[Any, Any]:
        z, (later, roots) = carry
        before = z.earlier(row)
        earlier = before.state(row.earlier, angles)
        cross = z.cov(row.later.L, row.earlier.L @ row.back)
        return (before, earlier), ((earlier[0], later, cross), roots)

    zero, same = jnp.zeros_like(last.L), np.eye(len(last.L), dtype=last.L.dtype)
    z = _Unit(zero[0], zero + same, zero if rows.excess.size else None)
    return series.scan(back, (z, z.state(last, angles)), rows, reverse=True)[1]


def _by_adjoints(series: Series, last: Gaussian, L: Array, links: Link, factors: Array) -> Any:
    """For each row its two states and their covariance, in a form that has derivatives."""

    def back(carry: Any, datum: Datum, link: Link, L: Array) -> tuple[Any, Any]:
        (later, updated, adjoint), (m, P), X = carry, link.filtered, link.C.T
        shift, fall = adjoint.with_row(link, X)
        earlier = Gaussian(m + shift, symmetrize(P - fall))
        X -= link.evidence.seen(X)[1]
        cross = X - (updated @ adjoint.W.T) @ adjoint.N @ (adjoint.W @ X)
        moved = (earlier, P, adjoint.earlier(link, L)), (earlier, later, cross)
        return choose(datum.active, moved, (carry, (later, later, later.cov)))

    return series.scan(back, (last, last.cov, Adjoint.none(L)), links, factors, reverse=True)[1]


def smooth_back(
    series: Series, prior: Gaussian, links: Link, last: Gaussian, angles: tuple[int, ...]
) -> tuple[Pairs, Roots]:
    """From the filter's `last` state, the `pairs` and `roots` of a `Smoothing`."""
    end, rows = chain(series, prior, links, angles, constant=True)
    values, roots = _by_rotations(series, end, rows, angles)
    slopes = _by_adjoints(series, last, end.L, links, rows.earlier.L)
    earlier, later, cross = jax.tree.map(lambda value, x: value + tangent_only(x), values, slopes)
    return Pairs(earlier, later, cross, links.filtered, links.predicted), roots
