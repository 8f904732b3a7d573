"""The sigma-point rules: where their points lie and what they weigh."""

import functools
import itertools
import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from sigmajax._options import check_count
from sigmajax.rules._sigma import SigmaPointRule, SigmaPoints

MAX_POINTS = 1_000_000

# The points are the signed permutations of these, padded with zeros. u and v are the larger and
# the smaller positive root of the Hermite polynomial of degree (order + 1) / 2.
_GENERATORS = {
    3: ("u",),
    5: ("", "u", "uu"),
    7: ("", "u", "v", "uu", "vv", "uuu"),
    9: ("", "u", "v", "uu", "uv", "vv", "uuu", "vvv", "uuuu"),
}


def _axes(n: int, radius: float) -> np.ndarray:
    return radius * np.vstack([np.eye(n), -np.eye(n)])


def _orbit(generator: list[float], n: int) -> np.ndarray:
    """Every signed arrangement of the generator's entries among n coordinates."""
    signs = list(itertools.product((1, -1), repeat=len(generator)))
    orders = sorted(set(itertools.permutations(generator)))
    values = np.vstack([np.multiply(signs, order) for order in orders])
    blocks = []
    for places in itertools.combinations(range(n), len(generator)):
        blocks.append(np.zeros((len(values), n)))
        blocks[-1][:, list(places)] = values
    return np.vstack(blocks)


@functools.lru_cache(maxsize=32)
def _symmetric_points(order: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    if order == 3:
        return _axes(n, math.sqrt(n)), np.full(2 * n, 1 / (2 * n))
    roots = hermegauss((order + 1) // 2)[0]
    node = {"u": roots[-1], "v": roots[-2]}
    orbits = [_orbit([node[c] for c in g], n) for g in _GENERATORS[order] if len(g) <= n]

    # One weight an orbit, from the Gaussian's even moments E[x^p] = (p - 1)!!.
    m = min(n, order // 2)
    choices = itertools.combinations_with_replacement(range(0, order, 2), m)
    powers = [p for p in choices if sum(p) < order]
    sums = np.array([[np.prod(orbit[:, :m] ** p, 1).sum() for orbit in orbits] for p in powers])
    moments = np.array([math.prod(math.prod(range(1, e, 2)) for e in p) for p in powers])
    inverse = np.linalg.pinv(sums)
    weights = inverse @ moments
    weights += inverse @ (moments - sums @ weights)  # One refinement restores the last digits.
    weights[np.abs(weights) < 1e-14] = 0
    return np.vstack(orbits), np.repeat(weights, [len(orbit) for orbit in orbits])


def _symmetric_count(order: int, n: int) -> int:
    return sum(
        math.comb(n, len(g)) * 2 ** len(g) * len(set(itertools.permutations(g)))
        for g in _GENERATORS[order]
    )


def _check_count(rule: SigmaPointRule, n: int, count: int, limit: int) -> None:
    check_count("n", n)
    if count > limit:
        order = next((o for o in (9, 7, 5) if _symmetric_count(o, n) <= limit), 3)
        raise ValueError(
            f"rule: {rule!r} needs {count:,} points in {n} dimensions, and the limit is {limit:,}. "
            f"Use symmetric({order}), which needs {_symmetric_count(order, n):,}, or raise the "
            "limit with the rule's max_points argument."
        )


@dataclass(frozen=True)
class _Symmetric(SigmaPointRule):
    order: int
    max_points: int

    def __repr__(self) -> str:
        return f"symmetric({self.order})"

    def sigma_points(self, n: int) -> SigmaPoints:
        _check_count(self, n, _symmetric_count(self.order, n), self.max_points)
        points, weights = _symmetric_points(self.order, n)
        return SigmaPoints(points.copy(), weights.copy(), weights.copy())


@dataclass(frozen=True)
class _GaussHermite(SigmaPointRule):
    points_per_axis: int
    max_points: int

    def __repr__(self) -> str:
        return f"gauss_hermite({self.points_per_axis})"

    def sigma_points(self, n: int) -> SigmaPoints:
        _check_count(self, n, self.points_per_axis**n, self.max_points)
        nodes, weights = hermegauss(self.points_per_axis)
        grid = np.indices([self.points_per_axis] * n).reshape(n, -1).T
        products = (weights / weights.sum())[grid].prod(1)
        return SigmaPoints(nodes[grid], products, products.copy())


@dataclass(frozen=True)
class _Unscented(SigmaPointRule):
    alpha: float
    beta: float
    kappa: float

    def __repr__(self) -> str:
        return f"unscented({self.alpha:g}, {self.beta:g}, {self.kappa:g})"

    def sigma_points(self, n: int) -> SigmaPoints:
        spread = self.alpha**2 * (n + self.kappa)
        if not spread > 0:
            raise ValueError(f"rule: {self!r} needs alpha != 0 and n + kappa > 0, with n = {n}.")
        mean_weights = np.append(1 - n / spread, np.full(2 * n, 1 / (2 * spread)))
        cov_weights = mean_weights.copy()
        cov_weights[0] += 1 - self.alpha**2 + self.beta
        points = np.vstack([np.zeros(n), _axes(n, math.sqrt(spread))])
        return SigmaPoints(points, mean_weights, cov_weights)


@dataclass(frozen=True)
class _Custom(SigmaPointRule):
    shape: tuple[int, ...]
    points: bytes  # Bytes make the rule a hashable value.
    weights: bytes
    has_marginals: bool = False
    """Whether its leading coordinates serve in fewer dimensions."""

    def __repr__(self) -> str:
        return f"custom({self.shape[0]} points in {self.shape[1]} dimensions)"

    def sigma_points(self, n: int) -> SigmaPoints:
        if not (n <= self.shape[1] if self.has_marginals else n == self.shape[1]):
            why = ", for the state and the noise that f takes" * self.has_marginals
            raise ValueError(f"rule: expected points in {n} dimensions{why}, got {self!r}.")
        points, weights = np.frombuffer(self.points), np.frombuffer(self.weights)
        return SigmaPoints(points.reshape(self.shape)[:, :n].copy(), weights.copy(), weights.copy())

    def _for_noise_in_f(self) -> SigmaPointRule:
        return replace(self, has_marginals=True)


def symmetric(order: int = 3, *, max_points: int = MAX_POINTS) -> SigmaPointRule:
    """The fully symmetric rule that is exact for polynomials up to a degree.

    Args:
        order: That degree: 3, 5, 7 or 9. Order 3 is the cubature filter's 2n points. The others
            have of the order of n^2, n^3 and n^4 points, some with negative weights.
        max_points: A rule that would need more points is refused.

    Returns:
        A rule, for the `rule` argument of any function.

    >>> sj.rules.symmetric(5).sigma_points(2).points.shape
    (9, 2)
    """
    if not isinstance(order, numbers.Integral) or order not in _GENERATORS:
        raise ValueError(f"order must be 3, 5, 7 or 9, got {order!r}.")
    return _Symmetric(int(order), max_points)


def gauss_hermite(points_per_axis: int, *, max_points: int = MAX_POINTS) -> SigmaPointRule:
    """The product rule with p points on each axis, which is exact to degree 2p - 1.

    Args:
        points_per_axis: p. For n states there are p^n points, all with positive weights.
        max_points: A rule that would need more points is refused.

    Returns:
        A rule, for the `rule` argument of any function.

    >>> sj.rules.gauss_hermite(3).sigma_points(2).points.shape
    (9, 2)
    """
    return _GaussHermite(check_count("points_per_axis", points_per_axis), max_points)


def unscented(alpha: float = 1.0, beta: float = 0.0, kappa: float = 0.0) -> SigmaPointRule:
    """The scaled unscented transform: the mean, and 2n points at alpha sqrt(n + kappa) from it.

    Args:
        alpha: Scales the points' distance. Like the other two, it cannot be traced.
        beta: The centre's covariance weight exceeds its mean weight by 1 - alpha^2 + beta.
        kappa: It is added to n in that distance.

    Returns:
        A rule, for the `rule` argument of any function.

    >>> sj.rules.unscented(1.0, 2.0, 1.0).sigma_points(1).cov_weights
    array([2.5 , 0.25, 0.25])
    """
    return _Unscented(float(alpha), float(beta), float(kappa))


def custom(points: Any, weights: Any) -> SigmaPointRule:
    """A rule from points of your own.

    Args:
        points: (N, n), for the unit Gaussian. With `noise.nonadditive` they have a column for each
            state and then each noise, and h uses the first n.
        weights: (N,), which sum to 1.

    Returns:
        A rule, for the `rule` argument of any function.

    >>> sj.rules.custom([[-1.0], [1.0]], [0.5, 0.5])
    custom(2 points in 1 dimensions)
    """
    points, weights = np.asarray(points, float), np.asarray(weights, float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or weights.shape != points.shape[:1]:
        raise ValueError(
            f"points and weights must have shapes (N, n) and (N,), got {points.shape} and "
            f"{weights.shape}."
        )
    if not np.isfinite(points).all():
        raise ValueError("points must be finite, got NaN or inf.")
    if not abs(weights.sum() - 1) < 1e-6:
        raise ValueError(f"weights must sum to 1, got {weights.sum():.8g}.")
    return _Custom(points.shape, points.tobytes(), weights.tobytes())
