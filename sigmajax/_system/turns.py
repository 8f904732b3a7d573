"""Taking in the entries of a measurement one after another, each given those before it.

The belief is about the signal's r factors followed by the n states, so an entry costs (r + n)^2.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sigmajax._beliefs import Belief, Signal
from sigmajax._xla import vary_together
from sigmajax.noise._quadrature import Tilted


class Entries(NamedTuple):
    """For each entry, its signal's prior N(mu, S), and the product of that with its likelihood."""

    mu: Array
    S: Array
    tilted: Tilted


def start(x: Belief, h: Signal) -> tuple[Belief, tuple[Array, Array]]:
    """The belief about the factors and the states, and each entry's mean and loadings on those."""
    return x.with_signal(h.factors), (h.mean, jnp.pad(h.loadings, ((0, 0), (0, len(x.mean)))))


def take_in(
    joint: Belief, entry: tuple[Array, Array], tilt: Callable[[Array, Array], Tilted]
) -> tuple[Belief, Entries]:
    """One entry, whose product with a prior N(mu, S) is `tilt(mu, S)`."""
    mean, b = entry
    mu, S = mean + b @ joint.mean, joint.column(b)[1]
    tilted = tilt(mu, S)
    return joint.tilted(b, *tilted[1:]), Entries(mu, S, tilted)


def scan(step: Callable[..., Any], carry: Any, *rows: Any, reverse: bool = False) -> Any:
    """Scan `step(carry, *row)` over the entries."""
    carry = vary_together((rows, carry))[1]
    return lax.scan(lambda carry, row: step(carry, *row), carry, rows, reverse=reverse)


class Gains(NamedTuple):
    """The innovations' covariance S in the factored form that the turns give it.

    With W the unit triangle that leads to each entry's own innovation, S^-1 is W' diag(weights) W.
    """

    loadings: Array  # (d, r + n)
    gains: Array  # (d, r + n)
    weights: Array

    @classmethod
    def of(cls, x: Belief, h: Signal, tilted: Tilted) -> "Gains":
        """For entries that were taken in with these products."""

        def again(joint: Belief, b: Array, own: Tilted) -> tuple[Belief, Array]:
            return joint.tilted(b, *own[1:]), -own.curvature * joint.column(b)[0]

        joint, (_, loadings) = start(x, h)
        return cls(loadings, scan(again, joint, loadings, tilted)[1], -tilted.curvature)

    def innovations(self, M: Array) -> tuple[Array, Array]:
        """How the columns of M (d, m), as innovations, move the factors and states. And W M."""

        def step(moved: Array, b: Array, gain: Array, row: Array) -> tuple[Array, Array]:
            own = row - b @ moved
            return moved + jnp.outer(gain, own), own

        nothing = jnp.zeros((self.gains.shape[1], M.shape[1]), M.dtype)
        return scan(step, nothing, self.loadings, self.gains, M)

    def transposed(self, pulls: Array, moves: Any = 0) -> Array:
        """The transpose of `innovations`: W' pulls (d, m) + K' moves (r + n, m), for the gain K."""

        def step(later: Array, b: Array, gain: Array, pull: Array) -> tuple[Array, Array]:
            own = pull + gain @ later
            return later - jnp.outer(b, own), own

        last = moves + jnp.zeros((self.gains.shape[1], pulls.shape[1]), pulls.dtype)
        return scan(step, last, self.loadings, self.gains, pulls, reverse=True)[1]

    def solve(self, M: Array) -> Array:
        """S^-1 M."""
        return self.transposed(self.weights[:, None] * self.innovations(M)[1])

    def precisions(self) -> Array:
        """The diagonal of S^-1. N is what the later entries tell of the factors and states."""

        def step(N: Array, b: Array, gain: Array, weight: Array) -> tuple[Array, Array]:
            pull = N @ gain
            own = weight + gain @ pull
            return N + jnp.outer(b, own * b - pull) - jnp.outer(pull, b), own

        nothing = jnp.zeros((self.gains.shape[1],) * 2, self.gains.dtype)
        return scan(step, nothing, *self, reverse=True)[1]
