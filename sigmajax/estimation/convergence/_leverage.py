"""How far a fit has bent towards single parts of the data, whose scores then understate its error.

The parts are whole series, or stretches of rows. With H_g the share of the information that part g
holds, fitting takes M = sum H_g^2 of the variance out of the scores. An eigenvalue of M is thus one
over the number of parts that determine its direction, and is 1 where a single part does.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from sigmajax._xla import namespace, or_nan

_MOST_LEVERAGE = 0.3
"""With more, under four parts determine a direction. No scatter of so few can give an interval."""

_POWER = 3
"""A variance is divided by this power of 1 - M. One power undoes the bias. The other two widen a
95% interval about as Student's t would for so many parts, and it then covers over 90%."""

_NOTICEABLE_SHARE = 0.05
"""Of a variance. If a smaller share were in truth nine times as large, an interval would still
cover 90%."""


def _with_eigenvalues(vectors: Array, values: Array) -> Array:
    return vectors * values[..., None, :] @ vectors.mT


class Leverage(NamedTuple):
    """Three maps (p, p) of the gradient."""

    inflation: Array
    """It makes up for the fitting, in the directions that enough parts determine."""
    scarce: Array
    """The projection on the other directions."""
    borrowed: Array
    """The root of the share of the model's own variance that is added to that of the scores: all
    of it where they are scarce, and elsewhere M, so that a few cannot agree by chance."""

    @classmethod
    def of(cls, parts: Array, known: Array) -> "Leverage":
        """From each part's negative Hessian (G, p, p), and the information that is `known` besides.

        By chance a part's curvature may be negative. Its size tells as much of its influence.
        """
        xp = namespace(parts, known)
        values, vectors = or_nan("eigh", parts)
        sizes = _with_eigenvalues(vectors, xp.abs(values))
        values, vectors = or_nan("eigh", sizes.sum(0) + known)
        root, whitener = vectors * xp.sqrt(values), (vectors / xp.sqrt(values)).T
        shares = whitener @ sizes @ whitener.T

        leverages, vectors = or_nan("eigh", (shares @ shares).sum(0))
        scarce = ~(leverages <= _MOST_LEVERAGE)
        factors = xp.where(scarce, 0, (1 - xp.minimum(leverages, _MOST_LEVERAGE)) ** (-_POWER / 2))
        borrowed = xp.where(scarce, 1, xp.sqrt(xp.abs(leverages)))
        maps = (
            _with_eigenvalues(vectors, x) for x in (factors, scarce.astype(parts.dtype), borrowed)
        )
        return cls(*(root @ each @ whitener for each in maps))


def rests_on_few(rows: Array, factor: Array, scarce: Array) -> Array:
    """Which linear functions owe a noticeable share of their variance to the `scarce` directions.

    `rows` (..., p) are their slopes along the axes, and `factor` the root of the sandwich there.
    """
    with np.errstate(invalid="ignore"):
        return ((rows @ scarce) ** 2).sum(-1) > _NOTICEABLE_SHARE * ((rows @ factor) ** 2).sum(-1)
