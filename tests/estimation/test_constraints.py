"""Constraints that tie entries together, against closed forms and peers."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from reference import close, differences

import sigmajax as sj
from sigmajax.estimation.parameters._layout import Layout

ROWS, TIGHT = 25, {"tolerance": 1e-8}
CUT = scipy.stats.chi2.ppf(0.95, 1)


def means(p):
    """Independent draws of N(p, I). The estimate is the nearest allowed point to their mean."""
    return sj.StateSpace(lambda x, u: x, lambda x, u: x + p.ravel(), 0.0, 1.0, 0.0, 0.0)


def with_mean(mean):
    noise = np.random.default_rng(0).normal(size=(ROWS, np.size(mean)))
    return noise - noise.mean(0) + np.ravel(mean)


def nearest(target, start, constraint, **options):
    return sj.fit(means, np.array(start), with_mean(target), constraints=constraint, **options)


def circle(t):
    return jnp.array([jnp.cos(t), jnp.sin(t)])


def angle(v):
    return jnp.arctan2(v[1], v[0])


CIRCLE, THIRDS = sj.constraint(circle, angle), np.full(3, 1 / 3)
INSIDE = {  # The constraint, a start, the data's mean, the estimate, and where it may move.
    "simplex": (sj.simplex, THIRDS, [0.6, 0.4, 0.3], [0.5, 0.3, 0.2], np.eye(3) - 1 / 3),
    "ordered": (sj.ordered, [-1, 0, 1.0], [1, 3, 5.0], [1, 3, 5.0], np.eye(3)),
    "coefficients": (sj.stable, np.zeros(2), [0.2, 0.1], [0.2, 0.1], np.eye(2)),
    "matrix": (sj.stable, np.zeros((2, 2)), *[[[0.1, 0.5], [0.0, 0.2]]] * 2, np.eye(4)),
    "own": (CIRCLE, [1, 0.0], [0.6, 0.8], [0.6, 0.8], np.outer([0.8, -0.6], [0.8, -0.6])),
}


@pytest.mark.parametrize("kind", INSIDE)
@pytest.mark.sample("simplex", "ordered", "coefficients")
def test_each_kind_with_all_that_follows_a_fit(kind):
    constraint, start, target, best, moves = INSIDE[kind]
    ys, fit = with_mean(target), nearest(target, start, constraint, starts=3, **TIGHT)
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.status == sj.Status.CONVERGED
    close([fit.params, fit.covariance], [np.array(best), moves / ROWS], 1e-5)
    close(fit.aic + 2 * fit.log_likelihood, 2 * moves.trace())
    close(
        fit.derived(lambda p: p.ravel()[-1] * 2).standard_error,
        2 * (moves[-1, -1] / ROWS) ** 0.5,
        1e-5,
    )
    table = fit.table()
    assert (table["lower"] < np.ravel(best)).all()
    assert (table["upper"] > np.ravel(best)).all()
    assert fit.summary().count("\nparams[") == np.size(best)

    drawn = sj.sample_forecast(jax.random.key(0), means, fit, ys, steps=400, samples=600)
    spread = drawn.observations.mean(1).std(0)
    np.testing.assert_allclose(spread, np.sqrt(moves.diagonal() / ROWS + 1 / 400), 0.25)

    def estimate(shift):
        shifted = ys + shift
        return sj.fit(means, fit.params, shifted, constraints=constraint, **TIGHT).params.ravel()

    close(jax.jacrev(estimate)(np.zeros(np.size(best))), moves, 1e-5)


@pytest.mark.parametrize("kind", INSIDE)
@pytest.mark.sample("simplex")
def test_each_kind_under_jit_and_vmap(kind):
    constraint, start, target, best, moves = INSIDE[kind]

    def run(ys):
        return sj.fit(means, np.array(start), ys, constraints=constraint, **TIGHT)

    fits = jax.jit(jax.vmap(run))(np.stack([with_mean(target)] * 2))
    close([fits.params[1], fits.covariance[1]], [np.array(best), moves / ROWS], 1e-5)


@pytest.mark.parametrize("kind", INSIDE)
@pytest.mark.sample("simplex", "own")
def test_a_profile_ends_where_a_constrained_search_says(kind):
    constraint, start, target, best, _ = INSIDE[kind]
    ys, fit = with_mean(target), nearest(target, start, constraint, **TIGHT)
    ends, target, best = sj.profile(means, fit, ys), np.ravel(target), np.ravel(best)
    top = ((best - target) ** 2).sum()
    within = {"type": "ineq", "fun": lambda p: CUT / ROWS + top - ((p - target) ** 2).sum()}
    own = {
        "simplex": [
            {"type": "eq", "fun": lambda p: p.sum() - 1},
            {"type": "ineq", "fun": np.array},
        ],
        "own": [{"type": "eq", "fun": lambda p: p @ p - 1}],
    }
    for i, (sign, end) in (
        (i, x) for i in range(len(best)) for x in ((1, ends.lower), (-1, ends.upper))
    ):
        found = scipy.optimize.minimize(
            lambda p, i=i, sign=sign: sign * p[i],
            best,
            constraints=[within, *own.get(kind, [])],
            tol=1e-12,
        )
        np.testing.assert_allclose(end.ravel()[i], found.x[i], atol=2e-4)
    assert sj.plot.profile(ends, name=ends.summary().splitlines()[-1].split()[0]).lines
    plt.close("all")


RISING = sj.constraint(lambda z: jnp.exp(z).cumsum(), lambda p: jnp.log(jnp.diff(p, prepend=0)))
BALL = sj.constraint(lambda z: z / jnp.sqrt(1 + z @ z), lambda p: p / jnp.sqrt(1 - p @ p))
ON_BOUNDARY = {  # The constraint, a start, the data's mean, the estimate, and its errors times 5.
    "first is 0": (sj.simplex, THIRDS, [-0.5, 0.7, 0.5], [0, 0.6, 0.4], [np.nan, *[0.5**0.5] * 2]),
    "last is 0": (sj.simplex, THIRDS, [0.7, 0.5, -0.5], [0.6, 0.4, 0], [*[0.5**0.5] * 2, np.nan]),
    "corner": (sj.simplex, THIRDS, [2, 0, 0.0], [1, 0, 0.0], [np.nan] * 3),
    "tie": (sj.ordered, [-1, 0, 1.0], [1, 4, 3.0], [1, 3.5, 3.5], [1, np.nan, np.nan]),
    "unit root": (sj.stable, np.zeros(2), [1.0, 0.4], [0.8, 0.2], [np.nan] * 2),
    "number": (sj.stable, 0.0, 1.5, 1.0, np.nan),
    "eigenvalue": (sj.stable, np.zeros((2, 2)), np.diag([1.4, 0.2]), np.diag([1, 0.2]), np.nan),
    "own": (sj.constraint(jnp.tanh, jnp.arctanh), [0, 0.0], [1.5, 0.2], [1, 0.2], [np.nan, 1]),
    "own tie": (RISING, [1, 2, 3.0], [2, 1, 4.0], [1.5, 1.5, 4], [np.nan, np.nan, 1]),
    "ball, on an axis": (BALL, [0.1, 0.1], [2, 0.0], [1, 0.0], [np.nan, 0.5**0.5]),
    "ball": (BALL, [0.1, 0.1], [1.2, 1.6], [0.6, 0.8], [np.nan] * 2),
}


@pytest.mark.parametrize("case", ON_BOUNDARY)
def test_the_verdict_on_a_boundary(case):
    constraint, start, target, best, errors = ON_BOUNDARY[case]
    fit = nearest(target, start, constraint)
    assert fit.status == sj.Status.BOUNDARY
    np.testing.assert_allclose(fit.params, best, atol=2e-3)
    np.testing.assert_allclose(5 * fit.standard_errors, errors, 1e-3)


@pytest.mark.parametrize("case", [case for case in ON_BOUNDARY if case != "eigenvalue"])
@pytest.mark.sample("ball")
def test_an_estimate_moves_along_its_boundary(case):
    constraint, start, target, *_ = ON_BOUNDARY[case]
    ys, shift = with_mean(target), np.cos(np.arange(np.size(target)))

    def estimate(t):
        return sj.fit(means, np.array(start), ys + t[0] * shift, constraints=constraint).params

    slopes = jax.jacfwd(estimate)(np.zeros(1))[..., 0]
    np.testing.assert_allclose(slopes, differences(estimate, [0.0], 0.02)[0], atol=2e-3)


@pytest.mark.parametrize(
    ("constraint", "start", "target", "entry", "end"),
    [
        (sj.simplex, THIRDS, [0.7, 0.5, -0.5], 2, 0),
        (sj.simplex, THIRDS, [-2, 0.0, 0.0], 0, 0),
        (sj.stable, np.zeros(2), [0.0, -0.8], 1, -1),
        (BALL, [0.1, 0.1], [-0.8, 0.0], 0, -1),
    ],
)
def test_a_profile_may_end_on_the_boundary(constraint, start, target, entry, end):
    ends = sj.profile(means, nearest(target, start, constraint), with_mean(target))
    np.testing.assert_allclose(ends.lower[entry], end, atol=1e-4)
    assert "failed" not in ends.summary()


@pytest.mark.parametrize(
    ("constraint", "start", "fixed", "target", "best"),
    [
        (sj.simplex, [0.2, 0.4, 0.4], [1, 0, 0], [0.9, 0.6, 0.4], [0.2, 0.5, 0.3]),
        (sj.simplex, [0.5, 0, 0.5], [0, 1, 0], [0.7, 0.6, 0.5], [0.6, 0, 0.4]),
        (sj.ordered, [-1, 0, 1.0], [0, 1, 0], [-3, 9, 2.0], [-3, 0, 2.0]),
        (sj.ordered, [-1, 0, 1.0], [1, 0, 1], [0, 0.5, 0], [-1, 0.5, 1]),
        (sj.ordered, [-1, 0, 1.0], [1, 0, 1], [0, 3.0, 0], [-1, 1, 1.0]),
    ],
)
def test_fixed_entries_keep_their_place(constraint, start, fixed, target, best):
    fixed = np.array(fixed, bool)
    fit = nearest(target, start, constraint, fixed=fixed, **TIGHT)
    assert fit.converged
    close(fit.params, np.array(best), 1e-5)
    assert not fit.standard_errors[fixed].any()


def test_each_row_of_a_matrix_is_a_simplex():
    fit = nearest([[0.9, 0.3], [0.1, 0.5]], np.full((2, 2), 0.5), sj.simplex, **TIGHT)
    close(fit.params, np.array([[0.8, 0.2], [0.3, 0.7]]), 1e-6)
    close(fit.aic + 2 * fit.log_likelihood, 4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("constraint", "start", "holds"),
    [
        (sj.simplex, np.full(5, 0.2), lambda p: (p > 0).all() and abs(p.sum() - 1) < 1e-12),
        (sj.ordered, np.arange(5.0), lambda p: (np.diff(p) > 0).all()),
        (sj.stable, np.zeros(5), lambda p: abs(np.roots([1, *-p])).max() < 1),
        (sj.stable, np.zeros((3, 3)), lambda p: abs(np.linalg.eigvals(p.reshape(3, 3))).max() < 1),
    ],
)
def test_any_free_numbers_give_a_point_inside_and_come_back(constraint, start, holds, seed):
    layout, given = Layout(start, [constraint], None), start.ravel()
    z = 2 * np.random.default_rng(seed).normal(size=len(layout.free))
    vector = np.asarray(layout.to_vector(z, given))
    assert holds(vector)
    close(layout.to_free(jnp.asarray(vector)), z, 1e-7)
    close(layout.jacobian(z, given), differences(lambda z: layout.to_vector(z, given), z).T, 1e-7)


def arma(p):
    """In Harvey's form. The moving average is invertible if `minus_ma` is stable."""
    n = len(p["ar"])
    A = jnp.eye(n, k=1).at[:, 0].set(p["ar"])
    b = jnp.zeros(n).at[0].set(1).at[1 : 1 + len(p["minus_ma"])].set(-p["minus_ma"])
    f, Q = (lambda x, u: A @ x), p["q"] * jnp.outer(b, b)
    return sj.StateSpace(f, lambda x, u: x[0], Q, 0.0, *sj.stationary(f, Q, np.zeros(n)))


def test_stable_against_sarimax():
    from statsmodels.tsa.api import SARIMAX, arma_generate_sample

    draw = np.random.default_rng(0).standard_normal
    ys = arma_generate_sample([1, -1.4, 0.7, -0.25], [1, 0.5, 0.3], 300, distrvs=draw, burnin=200)
    theirs = SARIMAX(ys, order=(3, 0, 2)).fit(
        disp=0, cov_type="approx", pgtol=1e-9, factr=10, maxiter=500
    )
    start = {"ar": np.zeros(3), "minus_ma": np.array([0.1, 0]), "q": 1.0}
    constraints = {"ar": sj.stable, "minus_ma": sj.stable, "q": sj.positive}
    fit = sj.fit(arma, start, ys, constraints=constraints)
    assert fit.status == sj.Status.CONVERGED
    close([fit.log_likelihood, fit.aic], [theirs.llf, theirs.aic], 1e-8)
    close(fit.table()["estimate"] * np.array([1, 1, 1, -1, -1, 1]), theirs.params, 1e-3)
    close(np.sqrt(fit.covariance.diagonal()), theirs.bse, 3e-3)


def vector_autoregression(p):
    return sj.StateSpace(lambda x, u: p["A"] @ x, lambda x, u: x, p["q"], 0.0, np.zeros(2), 0.0)


@pytest.mark.parametrize("unit", [1, 100, 1e6])
def test_a_stable_matrix_in_any_units_is_that_of_least_squares(unit):
    truth, units = {"A": np.array([[0.6, 0.8], [-0.1, 0.7]]), "q": 1.0}, np.array([unit, 1.0])
    ys = units * np.asarray(sj.simulate(jax.random.key(0), vector_autoregression, truth, 60)[1])
    start, constraints = {"A": 0.3 * np.eye(2), "q": units**2}, {"A": sj.stable, "q": sj.positive}
    fit = sj.fit(vector_autoregression, start, ys, constraints=constraints)
    assert fit.status == sj.Status.CONVERGED
    np.testing.assert_allclose(fit.params["A"], np.linalg.lstsq(ys[:-1], ys[1:])[0].T, 1e-4)
    variances = np.outer(fit.params["q"], np.linalg.inv(ys[:-1].T @ ys[:-1]).diagonal())
    np.testing.assert_allclose(fit.standard_errors["A"], variances**0.5, 1e-3)


def test_a_ridge_through_a_stable_matrix_is_no_boundary():
    def model(A):
        return means(A @ np.ones(2))

    fit = sj.fit(model, 0.1 * np.eye(2), with_mean([0.5, 0.3]), constraints=sj.stable)
    assert fit.status == sj.Status.UNIDENTIFIED
    close(fit.params.sum(1), np.array([0.5, 0.3]), 1e-5)


@pytest.mark.thorough
def test_the_edges_of_a_stable_matrix_give_no_wrong_number():
    def estimate(shift):
        ys = with_mean([1.4, 0, 0, 0.2]) + shift
        return sj.fit(means, np.zeros((2, 2)), ys, constraints=sj.stable).params

    with pytest.warns(RuntimeWarning, match="stable matrix"):
        assert np.isnan(jax.jacfwd(estimate)(0.0)).all()
    with warnings.catch_warnings(action="ignore"):
        fit = nearest([[-2.79, -0.26], [-1.5, -0.88]], np.zeros((2, 2)), sj.stable)
    close(np.sort(np.linalg.eigvals(fit.params)).real, np.array([-1.0, -1.0]), 0.2)
    assert fit.status == sj.Status.BOUNDARY or "an edge" in fit.summary()


def test_numpyros_constraint_is_told_how_to_pass_its_bijection():
    from numpyro.distributions import biject_to, constraints

    with pytest.raises(TypeError, match=r"biject_to\(c\).*sj.constraint\(t, t.inv\)"):
        nearest([0.6, 0.4, 0.3], THIRDS, constraints.simplex)
    t = biject_to(constraints.simplex)
    fit = nearest([0.6, 0.4, 0.3], THIRDS, sj.constraint(t, t.inv), **TIGHT)
    close(
        [fit.params, fit.covariance], [np.array([0.5, 0.3, 0.2]), (np.eye(3) - 1 / 3) / ROWS], 1e-5
    )


def test_a_map_that_changes_runs_no_stale_code():
    radius = np.ones(1)
    ring = sj.constraint(lambda t: radius * circle(t), angle)
    for radius[0] in 1, 2:
        close(nearest([3, 4.0], [radius[0], 0], ring).params, radius * [0.6, 0.8], 1e-4)


def test_a_fit_with_a_lambda_is_stored_without_it():
    fit = nearest([3, 4.0], [1, 0.0], sj.constraint(lambda t: circle(t), angle))
    stored = pickle.loads(pickle.dumps(fit))
    assert stored.summary() == fit.summary()
    with pytest.raises(ValueError, match="top level"):
        sj.profile(means, stored, with_mean([3, 4.0]))


@pytest.mark.parametrize(
    ("constraint", "start", "fixed", "message"),
    [
        (sj.simplex, [0.5, 0.4, 0.3], None, "sum to 1"),
        (sj.simplex, [1, 0, 0.0], None, "be positive"),
        (sj.simplex, 0.5, None, "needs a vector"),
        (sj.ordered, [1, 1, 2.0], None, "increase strictly"),
        (sj.stable, [0.8, 0.3], None, "stationary autoregression"),
        (sj.stable, np.eye(2), None, "inside the unit circle"),
        (sj.stable, np.zeros((2, 3)), None, "square matrix"),
        (sj.stable, [0.1, 0], np.array([False, True]), "sj.stable cannot keep"),
        (CIRCLE, [1, 1.0], None, r"forward\(inverse\(start\)\)"),
        (CIRCLE, [1, 0.0], np.array([False, True]), "cannot keep"),
        (sj.constraint(jax.nn.softmax, jnp.log), THIRDS, None, "3 free numbers move it in 2"),
        (CIRCLE, [1, 0, 0.0], None, "must give the shape"),
        (sj.constraint(jnp.sum, lambda x: jnp.array([x, 0])), 1.0, None, "1 to 1 free numbers"),
    ],
)
def test_what_is_refused(constraint, start, fixed, message):
    with pytest.raises(ValueError, match=message):
        nearest(start, start, constraint, fixed=fixed)
