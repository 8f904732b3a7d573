"""Wide priors and float32, against Kalman's filter and smoother in 90 digits."""

import decimal
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problems import as_written, hidden
from reference import close, differences, draw, exact, random_linear
from scipy import special, stats

import sigmajax as sj

ROOTS, ROWS = sj.rules.square_root(), 60


def in_90_digits(p, ys):
    """The log-likelihood and the smoothed means and variances, for one measurement a row.

    The way back is by the adjoints, which need no inverse and have digits to spare here.
    """
    to_decimal = np.vectorize(lambda x: decimal.Decimal(float(x)), otypes=[object])
    with decimal.localcontext(prec=90):
        A, (H,), Q, ((R,),), m, P = (to_decimal(p[k]) for k in ("A", "H", "Q", "R", "m0", "P0"))
        total, rows, smoothed = 0, [], []
        for y in to_decimal(ys):
            m, P = A @ m, A @ P @ A.T + Q
            v, S = y - H @ m, H @ P @ H + R
            rows.append((m, P, v, S, K := P @ H / S))
            m, P, total = m + K * v, P - np.outer(K, K) * S, total - (S.ln() + v * v / S) / 2
        r, N = 0 * m, 0 * P
        for m, P, v, S, K in rows[::-1]:
            J = A - np.outer(A @ K, H)
            r, N = H * v / S + J.T @ r, np.outer(H, H) / S + J.T @ N @ J
            smoothed.append((m + P @ r, np.diag(P - P @ N @ P)))
    means, variances = np.array(smoothed[::-1], float).swapaxes(0, 1)
    return float(total) - len(ys) * math.log(2 * math.pi) / 2, means, variances


def wide_problem(seed):
    """A trend, a season or a turned model. A third have Q = 0, and a third R = 0."""
    rng, kind, noise = np.random.default_rng(seed), seed % 3, seed // 3 % 3
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    A, H = [
        (np.array([[1, 1, 0], [0, 1, 0], [0, 0, -0.5]]), [1, 0, 1]),
        (np.array([[1, 0, 0], [0, -1, -1], [0, 1, 0]]), [1, 1, 0]),
        (turn * [1, 0.9, -0.8] @ turn.T, rng.normal(size=3)),
    ][kind]
    Q = np.diag(10 ** rng.uniform(-4, 0, 3) * [1, *rng.integers(2, size=2)]) * (noise != 0)
    Q[0, 0] += noise == 1
    p = {"A": A, "H": [H], "Q": Q, "R": [[noise != 1]], "m0": np.zeros(3), "P0": np.eye(3)}
    p = {name: np.array(value, np.float32).astype(float) for name, value in p.items()}
    ys, decades = draw(rng, p, ROWS)[:, 0].astype(np.float32).astype(float), rng.integers(15)
    return p | {"P0": 2.0 ** round(decades * math.log2(10)) * np.eye(3)}, ys, decades


def errors(result, truth):
    """In the log-likelihood, in the means over their sds, and relative in the variances."""
    value, means, variances = truth
    own, scale = np.einsum("tii->ti", np.array(result.covs, float)), variances + 1e-7 * variances[0]
    scale = np.maximum(scale, 1e-7 * variances.max(0)) + 1e-12
    assert not (own < 0).any()
    shifts = np.abs(np.array(result.means, float) - means) / np.sqrt(scale + 1e-8 * means**2)
    return (
        abs(float(result.log_likelihood) - value),
        shifts.max(),
        (abs(own - variances) / scale).max(),
    )


def float32():
    return jax.enable_x64(False)


def smoothed(model, p, ys, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return sj.smooth(model, p, ys, inputs=np.zeros(len(ys)), **options), bool(caught)


@pytest.mark.sample("as_written")
@pytest.mark.parametrize("model", [as_written, hidden])
def test_float32_is_right_or_warns_and_is_right_for_ordinary_priors(model):
    for seed in range(90):
        p, ys, decades = wide_problem(seed)
        with float32():
            result, warned = smoothed(model, p, ys)
        found = errors(result, in_90_digits(p, ys))
        assert warned or (np.array(found) < [0.1, 0.05, 0.02]).all(), (seed, decades, found)
        assert decades > 6 or not warned, (seed, decades, found)


@pytest.mark.sample("as_written")
@pytest.mark.parametrize("model", [as_written, hidden])
def test_float64_in_roots_is_right_at_any_width(model):
    for seed in range(45):
        p, ys, _ = wide_problem(seed)
        result, warned = smoothed(model, p, ys, rule=ROOTS)
        assert max(errors(result, in_90_digits(p, ys))) < 1e-6 and not warned, seed


def test_the_smoother_needs_no_roots_in_the_filter():
    for seed in range(45):
        p, ys, decades = wide_problem(seed)
        if decades < 13:
            assert max(errors(smoothed(as_written, p, ys)[0], in_90_digits(p, ys))[1:]) < 1e-6, seed


@pytest.mark.sample("as_written")
@pytest.mark.parametrize("model", [as_written, hidden])
def test_a_float32_gradient_keeps_its_digits_where_the_parameters_move_a_wide_variance(model):
    p, ys, _ = wide_problem(6)

    def moved(z):
        scaled = {"A": p["A"] * z[0], "H": p["H"] * z[1], "Q": p["Q"] * z[2]}
        return p | scaled | {"P0": 1e8 * z[3] * np.eye(3)}

    z = np.array([0.96875, 1, 1, 1])
    with float32():
        gradient = sj.score(lambda z: model(moved(z)), z, ys, inputs=np.zeros(ROWS))
    expected = differences(lambda z: in_90_digits(moved(z), ys)[0], z)
    np.testing.assert_allclose(gradient, expected, 0.01, 0.01)


@pytest.mark.sample("exact")
@pytest.mark.parametrize("linear", [True, False], ids=["exact", "by_points"])
def test_a_float32_gradient_keeps_its_digits_where_two_sensors_see_one_wide_direction(linear):
    """Least squares gives the likelihood, since only the start is random."""
    rng, width = np.random.default_rng(0), 1e10
    ys = (rng.normal(size=(20, 2)) + 2).astype(np.float32)

    def matrices(z, xp):
        A = xp.array([[0.875, 0.5, 0], [0, z[0], 0], [0, 0, 1]])
        return A, xp.array([[1, 0, 0], [0, 1, z[1]]])

    def model(z):
        A, H = matrices(z, jnp)
        seen = (lambda x: x) if linear else (lambda x: jnp.maximum(x, -1e30))
        return sj.StateSpace(
            lambda x, u: A @ seen(x), lambda x, u: H @ seen(x), 0.0, 1.0, np.zeros(3), width
        )

    def by_least_squares(z):
        A, H = matrices(z, np)
        X = np.vstack([H @ np.linalg.matrix_power(A, k + 1) for k in range(len(ys))])
        information, pull = X.T @ X + np.eye(3) / width, X.T @ ys.ravel()
        return (pull @ np.linalg.solve(information, pull) - np.linalg.slogdet(information)[1]) / 2

    z = np.array([0.625, 1])
    with float32():
        gradient = sj.score(model, z, ys)
    np.testing.assert_allclose(gradient, differences(by_least_squares, z), 0.01, 0.01)


@pytest.mark.thorough
def test_roots_have_the_hessian_of_the_covariance_form_where_the_rank_changes():
    """A moving average at a coefficient of zero, beside a variance of zero."""
    ys = np.random.default_rng(0).normal(size=20)

    def model(z):
        shock = jnp.array([z[0], 1.0])
        f = lambda x, u: jnp.array([0, z[1] * x[1] + x[0]])  # noqa: E731
        return sj.StateSpace(f, lambda x, u: x[1], jnp.outer(shock, shock), z[2], [0, 0], z[3])

    def hessian(rule):
        return jax.hessian(lambda z: sj.log_likelihood(model, z, ys, rule=rule))(z)

    z = np.array([0, 0.5, 0, 0])
    close(hessian(ROOTS), hessian(sj.rules.symmetric(3)), 1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("rank", [26, 3])
def test_so_many_states_that_a_library_rotates_them(rank):
    p, ys = random_linear(0, n=26, T=6, missing=0.2)
    p["Q"], p["P0"] = (x[:, :rank] @ x[:rank] for x in (p["Q"], p["P0"]))
    given, truth = {"ys": ys, "inputs": np.zeros(6)}, exact(p, ys)
    close(sj.smooth(hidden, p, **given, rule=ROOTS)[:6], [*truth.smoothed, truth.log_likelihood])
    close(*(sj.score(as_written, p, **given, rule=x) for x in (ROOTS, sj.rules.taylor())), 1e-8)


def test_a_signal_is_known_better_than_its_states():
    """A line in Unix seconds."""
    times, ys = 1.7e9 + np.arange(71.0), np.random.default_rng(0).normal(size=71)
    line = sj.StateSpace(lambda x, u: x, lambda x, u: x @ u, 0, 1, np.zeros(2), 0, diffuse=(0, 1))
    X = np.vander(times - times.mean(), 2)
    found = sj.smooth_signal(line, None, ys, inputs=np.vander(times, 2))
    close([x.ravel() for x in found], [(hat := X @ np.linalg.pinv(X)) @ ys, np.diag(hat)], 1e-6)


def test_a_float32_fit_of_a_level_beside_a_bias():
    rng = np.random.default_rng(0)
    ys = 3 + rng.normal(size=3000).cumsum() * 1e-3 + 0.1 * rng.normal(size=3000)

    def fit(n):
        def model(p):
            Q = p["q"] * (np.arange(n) == 0)
            return sj.StateSpace(
                lambda x, u: x, lambda x, u: x.sum(), Q, p["r"], np.zeros(n), 20 / n
            )

        return sj.fit(model, {"q": 1e-5, "r": 0.02}, ys, constraints=sj.positive)

    with float32():
        found = fit(2)
    expected = fit(1)  # The sum of the two is a level like any other.
    close([found.params, found.standard_errors], [expected.params, expected.standard_errors], 0.05)


def test_float32_names_the_state_that_is_too_far_from_its_origin():
    def model(origin):
        f, Q = lambda x, u: jnp.array([x[0], x[0] + x[1]]), np.array([1e-6, 0])
        return sj.StateSpace(f, lambda x, u: x[1], Q, 1e-5, jnp.array([0.1, origin]), 1e-2)

    ys = np.array(sj.simulate(jax.random.key(0), model, 0.0, 300).observations)
    with float32():
        near = sj.log_likelihood(model, 0.0, ys.astype(np.float32))
        with pytest.warns(RuntimeWarning, match=r"not enough for x\[1\].*origin.*float64"):
            sj.log_likelihood(model, 1e4, (1e4 + ys).astype(np.float32))
    assert abs(near - sj.log_likelihood(model, 0.0, ys)) < 0.1


def test_float32_names_the_state_that_it_cannot_smooth():
    A = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]])
    parabola = sj.StateSpace(lambda x, u: A @ x, lambda x, u: x[0], 0, 1, np.zeros(3), 100)
    with float32(), pytest.warns(RuntimeWarning, match=r"not enough to smooth x\[2\]"):
        sj.smooth(parabola, None, np.random.default_rng(0).normal(size=1000))
    # A rule that is not exact regresses even an affine f on its points, which costs digits sooner.
    rounded = sj.rules.custom(np.vstack([np.eye(3), -np.eye(3)]) * 1.73205, np.full(6, 1 / 6))
    with float32(), pytest.warns(RuntimeWarning, match=r"not enough to smooth x\[2\]"):
        sj.smooth(parabola, None, np.random.default_rng(0).normal(size=300), rule=rounded)


def bent(q):
    return sj.StateSpace(
        lambda x, u: x + jnp.sin(x[::-1]), lambda x, u: x[0], q, 1, np.ones(6), 0.3
    )


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        (sj.rules.symmetric(5), r"symmetric\(5\), which has negative weights in 6"),
        (sj.rules.gauss_hermite(1), "not exact for quadratics"),
    ],
)
def test_a_rule_without_roots_is_refused(rule, reason):
    with pytest.raises(ValueError, match=reason):
        sj.filter(bent, 0.1, np.zeros(3), rule=sj.rules.iterated(sj.rules.square_root(rule)))
    with pytest.raises(TypeError, match="goes inside iterated"):
        sj.rules.square_root(sj.rules.iterated(rule))


def test_negative_weights_are_smoothed_as_the_textbook_does_where_the_noise_is_indefinite():
    rule, ys = sj.rules.unscented(1, 0, -3), np.array([1.5, 2, 1, 3])
    filtered, found = (run(bent, 0.0, ys, rule=rule) for run in (sj.filter, sj.smooth))
    (xi, weights, _), m, P, least = rule.sigma_points(6), filtered.means[-1], filtered.covs[-1], 0
    for k in 2, 1, 0:
        dX = xi @ np.linalg.cholesky(filtered.covs[k]).T
        X, ahead = filtered.means[k] + dX, filtered.predicted_covs[k + 1]
        G = np.linalg.solve(ahead, (X + np.sin(X[:, ::-1])).T * weights @ dX).T
        m = filtered.means[k] + G @ (m - filtered.predicted_means[k + 1])
        P = filtered.covs[k] + G @ (P - ahead) @ G.T
        least = min(least, np.linalg.eigvalsh(filtered.covs[k] - G @ ahead @ G.T)[0])
        close([found.means[k], found.covs[k]], [m, P], 1e-10)
    assert least < -1e-3


@pytest.mark.parametrize("size", [1, 30, 1e3, 1e6])
def test_large_counts_keep_their_digits_in_float32(size):
    s, ys = np.float32([np.log(size), 0.3, 9.0]), np.float32([0, 0.57, 0.9999, 1]) * size // 1
    mean, (half, most) = np.exp(float(s[0])), special.expit(s[1:].astype(float))
    for R, signal, peer in [
        (sj.noise.poisson(), s[0], stats.poisson(mean)),
        (sj.noise.negative_binomial(0.4), s[0], stats.nbinom(0.4, 0.4 / (0.4 + mean))),
        (sj.noise.negative_binomial(1e5), s[0], stats.nbinom(1e5, 1e5 / (1e5 + mean))),
        (sj.noise.binomial(size), s[1], stats.binom(size, half)),
        (sj.noise.binomial(size), s[2], stats.binom(size, most)),
    ]:
        with float32():
            found = R.log_density(jnp.asarray(ys), jnp.asarray(signal))
        np.testing.assert_allclose(found, peer.logpmf(ys.astype(float)), 3e-4, 1e-3)


def test_rows_that_each_tell_little_of_a_diffuse_start_add_up():
    t = (2000 + np.arange(60) / 52).astype(np.float32)
    ys = np.random.default_rng(0).normal(size=60).astype(np.float32)
    line = sj.StateSpace(
        lambda x, u: x, lambda x, u: x[0] + u * x[1], 0, 1, np.zeros(2), 0, diffuse=(0, 1)
    )
    with float32():
        found = sj.filter(line, None, ys, inputs=t)
        assert abs(found.log_likelihood - sj.log_likelihood(line, None, ys, inputs=t)) < 0.01
    (slope, _), cov = np.polyfit(t.astype(float) - 2000, ys.astype(float), 1, cov="unscaled")
    np.testing.assert_allclose(
        [found.means[-1, 1], found.covs[-1, 1, 1]], [slope, cov[0, 0]], 0.01, 0.002
    )
    assert (np.diag(found.covs[0]) == np.inf).all()


def test_sampled_forecasts_keep_the_spread_of_a_sum_of_wide_states():
    ys, key = np.random.default_rng(3).normal(size=30).astype(np.float32), jax.random.key(0)
    pair = sj.StateSpace(lambda x, u: x, lambda x, u: x.sum(), 0.01, 0.1, np.zeros(2), 1e6)
    with float32():
        paths = sj.sample_forecast(key, pair, None, ys, steps=1, samples=50_000)
    steady = 0.01 + math.sqrt(0.01**2 + 0.02 * 0.1)  # A local level's predicted variance.
    np.testing.assert_allclose(np.var(np.asarray(paths.observations)), steady + 0.1, 0.02)


def test_update_warns_of_a_covariance_that_cannot_hold_its_digits():
    def step(width, h):
        system = sj.StateSpace(lambda x, u: x, h, 0, 1, np.zeros(2), 1)
        cov = np.float32([[width + 1, width], [width, width]])
        return sj.update(system, sj.Gaussian(np.zeros(2, np.float32), cov), 1e4)[0]

    with float32():
        np.testing.assert_allclose(step(100, lambda x, u: x[0]).cov[1, 1], 200 / 102, 1e-4)
        for h in lambda x, u: x[0], lambda x, u: x[0] - x[1]:
            with pytest.warns(RuntimeWarning, match="cost update its digits"):
                step(1e7, h)


def test_float32_names_weights_that_magnify_its_rounding():
    space = sj.StateSpace(lambda x, u: x + 0.1 * jnp.sin(x), lambda x, u: x, 0.01, 0.01, 3.0, 0.1)
    ys = np.random.default_rng(0).normal(3.1, 0.1, 60).astype(np.float32)
    with float32(), pytest.warns(RuntimeWarning, match=r"unscented.*magnify rounding 1e\+05"):
        sj.log_likelihood(space, None, ys, rule=sj.rules.unscented(3e-3, 2, 0))


def test_a_tiny_process_noise_has_residuals_in_float32():
    def residuals(unit):
        Q, P0 = unit**2 * np.array([1e-2, 1e-12]), unit**2 * np.ones(2)
        f, h = lambda x, u: jnp.array([x[0] + x[1], x[1]]), lambda x, u: x[0]
        ys = unit * np.random.default_rng(0).normal(size=40)
        return sj.residuals(sj.StateSpace(f, h, Q, unit**2, np.zeros(2), P0), None, ys).process

    expected = np.asarray(residuals(1.0))[2:-1]
    with float32():
        np.testing.assert_allclose(residuals(1e-10)[2:-1], expected, 0, 0.01, equal_nan=False)
