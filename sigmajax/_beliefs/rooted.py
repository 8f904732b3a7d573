"""The belief that stores a root of its covariance, and so keeps twice the digits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs.belief import Belief, Noise
from sigmajax._beliefs.moments import Moments, Points
from sigmajax._linalg import Factored, Gaussian, Root, cholesky, diagonal, rounding_of, whitener
from sigmajax._xla import choose, static, tangent_only, tree_class


@tree_class
class Rooted(Belief):
    """A prediction's root is only rotated into a triangle when that is needed."""

    mean: Array
    root: Root
    is_triangular: bool = static(default=False)

    @classmethod
    def of(cls, x: Gaussian) -> Self:
        L = cholesky(x.cov)
        return cls(x.mean, Root.by_factor(x.cov, L, diagonal(L) == 0), True)

    @property
    def cov(self) -> Array:  # type: ignore[override]
        return self.root.cov

    def compact(self) -> Self:
        return self if self.is_triangular else type(self)(self.mean, self.root.triangular(), True)

    def variances(self) -> Array:
        return (self.root.Z**2).sum(1) + diagonal(self.root.E)

    def unless(self, flag: Any, other: Self) -> Self:
        width = max(x.root.Z.shape[1] for x in (self, other))

        def padded(x: Self) -> Self:
            Z, E = x.root
            return type(self)(x.mean, Root(jnp.pad(Z, ((0, 0), (0, width - Z.shape[1]))), E))

        return choose(flag, padded(other), padded(self))

    def plus(self, noise: Noise) -> Self:
        return type(self)(self.mean, self.root.plus(Root.of(*noise)))

    def followed_by(self, noise: Noise) -> Self:
        mean = jnp.pad(self.mean, (0, len(noise.cov)))
        return replace(self, mean=mean, root=self.root.followed_by(Root.of(*noise)))

    def affine(
        self, mean: Array, A: Array, scatter: Any = None, times_A: Callable[..., Any] | None = None
    ) -> Moments:
        (d, k), times_A, sds = A.shape, times_A or partial(jnp.matmul, A), self.root.sds
        joint = self.root.mapped(lambda M: jnp.vstack([times_A(M[:k]), M]))
        joint = joint.without_rounding(jnp.append(jnp.abs(A) @ sds[:k], 0 * sds))
        if scatter is None:
            scatter = jnp.zeros((d, d), A.dtype)
        else:
            joint = joint.plus(Root.of(scatter))
        cross = joint.Z[d:] @ joint.Z[:d].T + joint.E[d:, :d]
        return Moments(mean, joint.part(slice(d)).cov, cross, scatter, A=A, joint=joint)

    def factored(self, k: int, floor: Array | None, noise_root: Array | None) -> tuple[Self, Array]:
        root = self.compact().root
        L = root.factor(len(self.mean), floor)
        flat = diagonal(L) <= (0 if floor is None else floor)
        return type(self)(self.mean, Root.by_factor(root.cov, L, flat), True), L[:, :k]

    def summed(self, y: Moments, points: Points) -> Moments:
        (d, k), (L, E), edge = y.slope.shape, self.root, points.edge
        Z = jnp.vstack([points.y, points.x]) * np.sqrt(points.weights)
        unread = jnp.pad(L[:, k:], ((d, 0), (0, 0)))
        cov, cross = edge.cov + jnp.zeros_like(y.cov), edge.cross + jnp.zeros_like(y.cross)
        joint = Root(jnp.hstack([Z, unread]), jnp.block([[cov, cross.T], [cross, E]]))
        return y._replace(joint=joint)

    def image(self, y: Moments) -> Self:
        return type(self)(y.mean, y.joint.part(slice(len(y.mean))))

    def given(self, y: Moments, noise: Noise, observed: Array) -> tuple[Factored, Array, Self]:
        """The joint root is rotated into [[L, 0], [K L, the new root]], where L L' = S."""
        d = len(y.mean)
        R = Root.of(jnp.where(observed[:, None] & observed, noise.cov, 0))
        joint = y.joint.plus(R).triangular()
        columns = joint.factor(d)
        L = columns[:d] + jnp.diag(~observed)
        S = Factored(L, whitener(L))
        K = columns[d:] @ S.W

        # x - K y is independent of y. It has only a derivative in the noises that make up y.
        Z, E = joint.mapped(lambda M: M[d:] - K @ M[:d])
        change = tangent_only(Z[:, :d])
        Z = lax.stop_gradient(joint.Z[d:, d:]) + tangent_only(Z[:, d:])
        root = Root(Z, tangent_only(E + change @ change.T))
        exact = jnp.where(diagonal(Z) == 0, self.root.sds, 0)
        return S, K, type(self)(self.mean, root.without_rounding(exact), True)

    def narrowed(self, L: Array, mean: Array, root: Array) -> Self:
        Z, E = self.factored(len(mean), None, None)[0].root
        unread = Root(jnp.hstack([L @ root, Z[:, len(mean) :]]), E)
        return type(self)(self.mean + L @ mean, unread).compact()

    def resolution(self) -> Any:
        return rounding_of(jnp.ones((), self.mean.dtype)) ** 2

    def with_signal(self, y: Moments) -> Self:
        return type(self)(jnp.concatenate([y.mean, self.mean]), y.joint)

    def column(self, b: Array) -> tuple[Array, Array]:
        row, change = b @ self.root.Z, b @ self.root.E
        return self.root.Z @ row + change, row @ row + change @ b

    def tilted(self, b: Array, slope: Array, curvature: Array, variance: Array) -> Self:
        """By Potter's method: each entry loses a multiple of what is measured."""
        (C, S), Z = self.column(b), lax.stop_gradient(self.root.Z)
        a = lax.stop_gradient(jnp.where(S > 0, C / S, 0))
        kept = lax.stop_gradient(jnp.sqrt(jnp.where(S > 0, variance / S, 1)))
        known = jnp.outer(a, lax.stop_gradient(b) @ Z)

        gain = lax.stop_gradient(-curvature / (1 + kept))
        moved, E = self.root.mapped(lambda M: M - gain * jnp.outer(C, b @ M))
        E += tangent_only(jnp.outer(C, C) * tangent_only(curvature + gain * (2 - gain * S)))
        root = Root((Z - known) + kept * known + tangent_only(moved), E)
        return type(self)(self.mean + C * slope, root)

    def without_rounding(self, before: Array) -> Self:
        return replace(self, root=self.root.without_rounding(jnp.sqrt(lax.stop_gradient(before))))

    def without_signal(self, joint: Self, y: Moments) -> Self:
        d = len(y.mean)
        return type(self)(joint.mean[d:], joint.root.part(slice(d, None))).compact()
