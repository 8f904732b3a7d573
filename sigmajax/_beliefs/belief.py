"""What the rules and the two steps ask of a belief."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

from jax import Array

from sigmajax._beliefs.moments import Moments, Points
from sigmajax._linalg import Factored, Gaussian, wrap


class Noise(NamedTuple):
    """The covariance of a noise, and its Cholesky factor if that is known."""

    cov: Array
    root: Array | None = None


class Belief(abc.ABC):
    """A pytree. It gives its `mean` (n,) and its `cov` (n, n), whatever it stores."""

    mean: Array
    cov: Array

    @classmethod
    @abc.abstractmethod
    def of(cls, x: Gaussian) -> Self:
        """A Gaussian in this form."""

    def plain(self) -> Gaussian:
        """Its mean and covariance."""
        return Gaussian(self.mean, self.cov)

    def wrapped(self, angles: tuple[int, ...], step: Any = 0) -> Self:
        """The belief with its mean moved by a step, and its angles brought back into a turn."""
        return replace(self, mean=wrap(self.mean + step, angles))  # type: ignore[type-var]

    def compact(self) -> Self:
        """The belief as it is carried from row to row."""
        return self

    @abc.abstractmethod
    def variances(self) -> Array:
        """The diagonal of the covariance."""

    @abc.abstractmethod
    def unless(self, flag: Any, other: Self) -> Self:
        """This prediction or, if the flag is true, the belief that it was made from."""

    @abc.abstractmethod
    def plus(self, noise: Noise) -> Self:
        """The belief with an independent noise added."""

    @abc.abstractmethod
    def followed_by(self, noise: Noise) -> Self:
        """The belief about x followed by an independent noise."""

    # For a rule.

    @abc.abstractmethod
    def affine(
        self, mean: Array, A: Array, scatter: Any = None, times_A: Callable[..., Any] | None = None
    ) -> Moments:
        """The moments of A (d, k) times the first k states, plus a noise, given their `mean`.

        `times_A` may be a cheaper way to A M than the product.
        """

    @abc.abstractmethod
    def factored(self, k: int, floor: Array | None, noise_root: Array | None) -> tuple[Self, Array]:
        """The belief in a form that suits its `cholesky` factor, and k columns of that factor.

        If it is `followed_by` a noise, `noise_root` is the last block of that factor.
        """

    @abc.abstractmethod
    def summed(self, y: Moments, points: Points) -> Moments:
        """The moments that points on that factor gave, with what else the steps need of them."""

    # For the two steps.

    @abc.abstractmethod
    def image(self, y: Moments) -> Self:
        """The belief about y, in the form of this one."""

    @abc.abstractmethod
    def given(self, y: Moments, noise: Noise, observed: Array) -> tuple[Factored, Array, Self]:
        """For y plus a noise: its covariance S, the gain K, and the belief with P - K S K'.

        Entries that are not `observed` are zero in y, and have the identity's rows in S.
        """

    @abc.abstractmethod
    def narrowed(self, L: Array, mean: Array, root: Array) -> Self:
        """The belief once the unit noises of k columns L of its factor have this mean and root."""

    # For the update that takes in one entry at a time.

    @abc.abstractmethod
    def resolution(self) -> Any:
        """The share of a variance that rounding may leave of it, where all should cancel."""

    @abc.abstractmethod
    def with_signal(self, y: Moments) -> Self:
        """The belief about y followed by x."""

    @abc.abstractmethod
    def column(self, b: Array) -> tuple[Array, Array]:
        """The covariance C of all the entries with their combination b'x, and its variance."""

    @abc.abstractmethod
    def tilted(self, b: Array, slope: Array, curvature: Array, variance: Array) -> Self:
        """Its mean gains C slope and its covariance C C' curvature, which leaves b'x this variance.

        Those give the derivatives. The values come from a form that does not cancel when the
        measurement is far more precise than the prior.
        """

    @abc.abstractmethod
    def without_rounding(self, before: Array) -> Self:
        """With zero for each variance that is only the rounding of what it was `before`."""

    @abc.abstractmethod
    def without_signal(self, joint: Self, y: Moments) -> Self:
        """The belief about x alone, once its `with_signal` has been tilted into `joint`."""
