"""How a state follows from the last, and the filter's prediction."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._beliefs import Belief, Moments, Noise
from sigmajax._linalg import cholesky, wrap
from sigmajax._system.covariance import Constant, Covariance
from sigmajax._xla import tree_class
from sigmajax.rules._base import Rule, guarded
from sigmajax.rules._integrand import Integrand


class Prediction(NamedTuple):
    """How x_k was predicted from x_{k-1}."""

    earlier: Belief
    f: Moments
    Q: Array
    """The covariance of the noise's linear effect, which `f` leaves out."""
    predicted: Belief


class Move(NamedTuple):
    """From a known state, the next is `end(e)` for unit noise e. That is about mean + root e."""

    end: Callable[[Array], Array]
    mean: Array
    root: Array

    @classmethod
    def gaussian(cls, mean: Array, cov: Array) -> "Move":
        """A draw from N(mean, cov)."""
        root = cholesky(cov)
        return cls(lambda e: mean + root @ e, mean, root)


@tree_class
class Transition(abc.ABC):
    """The user's f, and the covariance Q of its noise."""

    function: Integrand
    Q: Covariance
    lack_for_em: ClassVar[str | None] = None
    """In words, what it lacks for the expectation on which EM and Fisher's identity rest."""

    def prepared(self, interior: bool, **traits: Any) -> Self:
        """The transition with all that the rows share computed, and with an integrand's traits."""
        function = replace(self.function, interior=interior, **traits)
        return replace(self, function=function, Q=self.Q.prepared(interior))

    def at(self, u: Any) -> Self:
        """The transition at a row's inputs."""
        return replace(self, function=self.function.at(u), Q=self.Q.in_row(u))

    @property
    def f(self) -> Integrand:
        """The next state if there is no noise."""
        return self.function

    @classmethod
    def suited(cls, rule: Rule) -> Rule:
        """The rule, fit for a model with such a transition."""
        return rule

    def dimension(self, n: int) -> int:
        """The number of variables over which a rule integrates, for n states."""
        return n

    @abc.abstractmethod
    def predict(self, rule: Rule, x: Belief) -> Prediction:
        """The first step of the filter."""

    @abc.abstractmethod
    def move(self, x: Array) -> Move:
        """The step from a known state. Its unit noise has the size of Q."""

    def spread(self, x: Array) -> Array:
        """The covariance of that step, at least roughly."""
        root = self.move(x).root
        return root @ root.T


@tree_class
class Additive(Transition):
    """x_k = f(x_{k-1}) + N(0, Q)."""

    def predict(self, rule: Rule, x: Belief) -> Prediction:
        """m = E[f(x)] and P = Cov[f(x)] + E[Q(x)]."""
        f, Q = self.Q.beside(rule, self.f, x)
        predicted = guarded(rule, self.f, x.image(f).plus(Q), len(x.mean))
        return Prediction(x, f, Q.cov, predicted.wrapped(self.f.angles))

    def move(self, x: Array) -> Move:
        return Move.gaussian(self.f(x), self.Q.at(x))

    def spread(self, x: Array) -> Array:
        return self.Q.at(x)


@tree_class
class ThroughF(Transition):
    """x_k = f(x_{k-1}, w) with w ~ N(0, Q). Its `function` takes x and w in one vector."""

    Q: Constant
    lack_for_em: ClassVar[str | None] = (
        "the density of each state given the last, which noise.nonadditive does not give"
    )

    def prepared(self, interior: bool, **traits: Any) -> Self:
        new = super().prepared(interior, **traits)
        return replace(new, Q=new.Q.factored())

    def at(self, u: Any) -> Self:
        new = super().at(u)
        return replace(new, Q=new.Q.factored())

    @property
    def f(self) -> Integrand:
        def without_noise(x: Array, u: Any) -> Array:
            return self.function.function(jnp.pad(x, (0, self.Q.size)), u)

        return replace(self.function, function=without_noise)

    @property
    def of_state_and_noise(self) -> Integrand:
        """The function, for a rule that takes w as further states."""
        sds = jnp.pad(self.function.initial_sds, (0, self.Q.size))
        return replace(self.function, initial_sds=sds, noise_root=self.Q.root)

    @classmethod
    def suited(cls, rule: Rule) -> Rule:
        return rule._for_noise_in_f()

    def dimension(self, n: int) -> int:
        return n + self.Q.size

    def predict(self, rule: Rule, x: Belief) -> Prediction:
        """m = E[f(x, w)] and P = Cov[f(x, w)]. The regression on w is then set apart, as Q."""
        n, W = len(x.mean), self.Q.matrix
        f = rule._moments(self.of_state_and_noise, x.followed_by(Noise(W, self.Q.root)))
        predicted = guarded(rule, self.f, x.image(f), self.dimension(n)).wrapped(self.f.angles)
        if f.A is not None:
            f, Q = f._replace(A=f.A[:, :n]), f.A[:, n:] @ W @ f.A[:, n:].T
        else:
            Q = f.slope[:, n:] @ f.slope[:, n:].T
            f = f._replace(root=f.root[:n, :n], slope=f.slope[:, :n])
        return Prediction(x, f._replace(cov=f.cov - Q, cross=f.cross[:n]), Q, predicted)

    def move(self, x: Array) -> Move:
        """Its root is the slope across one standard deviation to either side."""

        def end(e: Array) -> Array:
            return self.function(jnp.concatenate([x, self.Q.root @ e]))

        def slope(axis: Array) -> Array:
            return wrap(end(axis) - end(-axis), self.f.angles) / 2

        axes = jnp.eye(self.Q.size, dtype=x.dtype)
        return Move(end, self.f(x), jax.vmap(slope, out_axes=1)(axes))
