import itertools
import math

import numpy as np
import pytest

from sigmajax import rules
from sigmajax.rules import _axes

COUNTS = {
    3: [2, 4, 6, 8, 10],
    5: [3, 9, 19, 33, 51],
    7: [5, 17, 45, 97, 181],
    9: [5, 25, 77, 193, 421],
}
DEGREES = [(rules.symmetric(p), p) for p in COUNTS] + [
    (rules.gauss_hermite(p), 2 * p - 1) for p in (1, 2, 3, 4)
]


def worst_error(rule, n, degree):
    points, weights, _ = rule.sigma_points(n)
    errors = []
    for axes in itertools.combinations_with_replacement(range(n), degree):
        powers = np.bincount(np.array(axes, int), minlength=n)
        moment = math.prod(0 if p % 2 else math.prod(range(1, p, 2)) for p in powers)
        errors.append(abs(weights @ points[:, list(axes)].prod(1) - moment))
    return max(errors)


@pytest.mark.parametrize(("rule", "degree"), DEGREES, ids=str)
@pytest.mark.parametrize("n", range(1, 7))
def test_a_rule_is_exact_to_its_degree_and_no_further(rule, degree, n):
    assert max(worst_error(rule, n, d) for d in range(degree + 1)) < 1e-11
    assert worst_error(rule, n, degree + 1) > 1e-3


@pytest.mark.parametrize("order", COUNTS)
def test_point_counts(order):
    assert [len(rules.symmetric(order).sigma_points(n).points) for n in range(1, 6)] == COUNTS[
        order
    ]


def test_symmetric_rules_hold_in_many_dimensions():
    points, weights, _ = rules.symmetric(7).sigma_points(15)
    assert weights @ (points[:, 3] ** 4 * points[:, 14] ** 2) == pytest.approx(3, abs=1e-10)


def test_unscented_weights():
    points, mean_weights, cov_weights = rules.unscented(0.5, 2.0, 2.0).sigma_points(2)
    np.testing.assert_allclose(points, [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    np.testing.assert_allclose(mean_weights, [-1, 0.5, 0.5, 0.5, 0.5])
    np.testing.assert_allclose(cov_weights, [1.75, 0.5, 0.5, 0.5, 0.5])


def test_rules_are_values():
    def make():
        return {
            rules.symmetric(3),
            rules.gauss_hermite(3),
            rules.taylor(),
            rules.unscented(1, 2, 0),
            rules.custom([[-1], [1]], [0.5, 0.5]),
        }

    assert len(make() | make()) == 5


def test_too_many_points_are_refused_with_a_rule_that_fits():
    with pytest.raises(ValueError, match=r"282,429,536,481 points.*1,000,000.*symmetric\(9\)"):
        rules.gauss_hermite(9).sigma_points(12)
    assert len(rules.gauss_hermite(7, max_points=49).sigma_points(2).points) == 49
    with pytest.raises(ValueError, match="max_points"):
        rules.gauss_hermite(7, max_points=48).sigma_points(2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rules.symmetric(4), "3, 5, 7 or 9"),
        (lambda: rules.gauss_hermite(0), "points_per_axis"),
        (lambda: rules.unscented(1, 0, -3).sigma_points(2), "n \\+ kappa"),
        (lambda: rules.custom([[1.0]], [0.5]), "sum to 1"),
        (lambda: rules.custom([[1.0]], [0.5, 0.5]), "shapes"),
        (lambda: rules.custom([[1.0]], [1.0]).sigma_points(2), "2 dimensions"),
    ],
)
def test_a_bad_rule_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("k", [1, 2, 5])
@pytest.mark.parametrize(
    ("rule", "on_axes"),
    [(rules.symmetric(3), True), (rules.unscented(0.5, 2, 1), True), (rules.symmetric(7), False)],
    ids=str,
)
def test_picking_out_columns_is_multiplying_by_the_points(rule, on_axes, k):
    xi, _, wc = rule._marginal(5, k, False, np.dtype(float))
    rng = np.random.default_rng(k)
    A, Y = rng.normal(size=(3, k)), rng.normal(size=(3, len(wc)))
    assert _axes.on_axes(xi) == _axes.on_axes(xi * wc) == on_axes
    for points in (xi, xi * wc, rng.permuted(xi, axis=1)):
        np.testing.assert_allclose(_axes.spread(A, points), A @ points, 1e-14)
        np.testing.assert_allclose(_axes.collect(Y, points), Y @ points.T, 1e-13)
