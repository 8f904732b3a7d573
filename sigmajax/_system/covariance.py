"""Q or R: constant, a function of the inputs, or a function of the state too."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._beliefs import Belief, Moments, Noise
from sigmajax._linalg import as_matrix, as_variances, cholesky, diagonal
from sigmajax._xla import static, tree_class
from sigmajax.rules._base import Rule
from sigmajax.rules._integrand import Integrand


@tree_class
class Covariance(abc.ABC):
    """A matrix of this size, which becomes NaN where it is no covariance."""

    size: int = static()
    as_diagonal: bool = static(default=False, kw_only=True)
    """Whether every method gives the diagonal in place of the matrix."""
    follows_state: ClassVar[bool] = False

    @abc.abstractmethod
    def written(self, x: Array, u: Any) -> Array:
        """The scalar, diagonal or matrix, unchecked, so that a NaN in it is one that was read."""

    def shaped(self, written: Array, check: bool = True) -> Array:
        """The matrix for what was `written`."""
        return (as_variances if self.as_diagonal else as_matrix)(written, self.size, check)

    def constant(self, written: Array) -> "Constant":
        """A covariance of the same form that stays at this value."""
        return Constant(self.size, written, as_diagonal=self.as_diagonal)

    def prepared(self, interior: bool) -> "Covariance":
        """The covariance with all that the rows share computed. For `interior` see `Integrand`."""
        return self

    def factored(self) -> "Covariance":
        """The covariance with its `root`, as soon as it is constant."""
        return self

    def in_row(self, u: Any) -> "Covariance":
        """The covariance at these inputs, for the methods below."""
        return self

    def at(self, x: Array) -> Array:
        """The matrix at a state."""
        raise NotImplementedError

    def mean(self, rule: Rule, x: Belief) -> Array:
        """The matrix that the filter adds, for the belief x."""
        return self.at(rule._centre(x).mean if self.follows_state else x.mean)

    def beside(self, rule: Rule, g: Integrand, x: Belief) -> tuple[Moments, Noise]:
        """The moments of the g(x) to which this noise is added, and its own `mean`."""
        return rule._moments(g, x), Noise(self.mean(rule, x))


@tree_class
class Constant(Covariance):
    """A covariance that does not change."""

    value: Array
    matrix: Any = None
    root: Any = None

    def written(self, x: Array, u: Any) -> Array:
        return self.value

    def prepared(self, interior: bool = False) -> Self:
        return replace(self, matrix=self.shaped(self.value))

    def factored(self) -> Self:
        if self.root is not None:
            return self
        if self.value.ndim == 2:
            return replace(self, root=cholesky(self.matrix))
        sds = jax.vmap(cholesky)(diagonal(self.matrix)[:, None, None])
        return replace(self, root=jnp.diag(sds.ravel()))

    def at(self, x: Array) -> Array:
        return self.matrix

    def beside(self, rule: Rule, g: Integrand, x: Belief) -> tuple[Moments, Noise]:
        return rule._moments(g, x), Noise(self.matrix, self.root)


@tree_class
class OfInputs(Covariance):
    """A function of u, which is constant within a row."""

    function: Callable[[Any], Array]

    def written(self, x: Array, u: Any) -> Array:
        return self.function(u)

    def in_row(self, u: Any) -> Constant:
        return self.constant(self.function(u)).prepared()


@tree_class
class OfState(Covariance):
    """A function of x and u, which the filter takes at the mean of the state."""

    cov: Integrand
    follows_state: ClassVar[bool] = True

    def written(self, x: Array, u: Any) -> Array:
        return self.cov.function(x, u)

    def prepared(self, interior: bool) -> Self:
        return replace(self, cov=replace(self.cov, interior=interior))

    def in_row(self, u: Any) -> Self:
        return replace(self, cov=self.cov.at(u))

    def at(self, x: Array) -> Array:
        return self.shaped(self.cov(x))

    @property
    def flat(self) -> Integrand:
        """The function with its result flattened, for a rule."""
        return replace(self.cov, function=lambda x, u: self.written(x, u).ravel())

    def unflatten(self, flat: Array, x: Array, check: bool = True) -> Array:
        """The matrix for a result of `flat`."""
        return self.shaped(flat.reshape(jax.eval_shape(self.cov, x).shape), check)


@tree_class
class Averaged(OfState):
    """A function of x and u that the filter averages. Only the average need be a covariance."""

    def mean(self, rule: Rule, x: Belief) -> Array:
        return self.unflatten(rule._mean(self.flat, x), x.mean)

    def beside(self, rule: Rule, g: Integrand, x: Belief) -> tuple[Moments, Noise]:
        moments, flat = rule._moments_and_mean(g, self.flat, x)
        return moments, Noise(self.unflatten(flat, x.mean))
