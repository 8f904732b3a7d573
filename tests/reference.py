"""Independent implementations and small helpers that the tests share."""

import contextlib
from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import sigmajax as sj


def veiled(x):
    """x, though no reading of the operations could show that."""
    return jnp.where(x * x >= 0, x, jnp.tanh(x))


LINEAR = sj.LinearInParameters(lambda x, u: veiled(x), lambda x, u: veiled(x))
"""It takes the rule's points, and `SEEN_LINEAR` has exact moments."""
SEEN_LINEAR = sj.LinearInParameters(lambda x, u: x, lambda x, u: x)
NILE = sj.datasets.nile().ys

AS_FOR_USERS = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__[1] == 10 else {}
"""Compiler options that undo what `conftest.py` sets to save time."""


def close(actual, expected, tolerance=1e-9):
    """Equal leaf by leaf, to a tolerance relative to each leaf's largest entry."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a), np.asarray(b)
        chex.assert_equal_shape([a, b])
        assert np.isfinite(a).all()
        chex.assert_trees_all_close(a, b, rtol=0, atol=tolerance * max(np.abs(b).max(), 1e-6))


@contextlib.contextmanager
def compilations():
    """A list that gains the name of every program that XLA compiles."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def pick(tree, index):
    return jax.tree.map(lambda x: x[index], tree)


def random_cov(rng, n, rank=None):
    root = rng.normal(size=(n, n + 2 if rank is None else rank))
    return root @ root.T / (n + 2)


def random_linear(seed, n=3, d=2, T=12, missing=0.0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    params = {"A": A, "H": rng.normal(size=(d, n)), "m0": rng.normal(size=n)}
    params |= {"Q": random_cov(rng, n), "R": random_cov(rng, d), "P0": random_cov(rng, n)}
    ys = draw(rng, params, T)
    return params, np.where(rng.random(ys.shape) < missing, np.nan, ys)


def draw(rng, p, T):
    def noise(cov):
        return rng.multivariate_normal(np.zeros(len(cov)), cov)

    x, ys = p["m0"] + noise(p["P0"]), []
    for _ in range(T):
        x = p["A"] @ x + noise(p["Q"])
        ys.append(p["H"] @ x + noise(p["R"]))
    return np.array(ys)


def root_of(cov):
    """A square matrix B with B B' = cov. What is zero but for rounding is exactly so."""
    sd = np.sqrt(np.diagonal(cov))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    return sd[:, None] * vectors * np.sqrt(np.where(values > 1e-14, values, 0))


def exact(p, ys, shifts=None):
    """Condition the joint Gaussian of all states and measurements: no recursion to share a bug.

    Each is a linear map of independent unit noises. One QR factorisation turns those so that the
    j-th measurement depends on the first j alone, which it then fixes. Nothing is subtracted.
    A, H, Q and R may lead with T. `shifts` (T, n) is added to each transition.
    """
    (T, d), n = ys.shape, len(p["m0"])
    A, H, Q, R = (np.broadcast_to(p[k], (T, *np.shape(p[k])[-2:])) for k in "AHQR")
    noises = iter(np.split(np.eye(n + T * (n + d)), np.cumsum([n, *[n, d] * T])))
    means, X, Y = [p["m0"]], [root_of(np.broadcast_to(p["P0"], (n, n))) @ next(noises)], []
    for k in range(T):
        means.append(A[k] @ means[-1] + (0 if shifts is None else shifts[k]))
        X.append(A[k] @ X[-1] + root_of(Q[k]) @ next(noises))
        Y.append(H[k] @ X[-1] + root_of(R[k]) @ next(noises))
    means, seen = np.array(means), ~np.isnan(ys)
    y_means = np.einsum("kij,kj->ki", H, means[1:])

    turn, U = np.linalg.qr(np.array(Y)[seen].T, "complete")
    X, Y, L = np.array(X) @ turn, np.array(Y) @ turn, U[: seen.sum()].T
    z = scipy.linalg.solve_triangular(L, (ys - y_means)[seen], lower=True)
    fixed = np.append(0, np.cumsum(seen.sum(1)))  # The noises that are known after each row.
    terms = np.zeros((T, d))
    terms[seen] = -(np.log(2 * np.pi * np.diagonal(L) ** 2) + z**2) / 2

    def given(means, maps, counts):
        rows = list(zip(means, maps, counts, strict=True))
        return [
            np.array([m + M[:, :j] @ z[:j] for m, M, j in rows]),
            np.array([M[:, j:] @ M[:, j:].T for _, M, j in rows]),
        ]

    (m, P), free = given(means, X, [len(z)] * (T + 1)), X[:, :, len(z) :]
    return SimpleNamespace(
        filtered=given(means[1:], X[1:], fixed[1:]),
        predicted=given(means[1:], X[1:], fixed[:-1]),
        measurement=given(y_means, Y, fixed[:-1]),
        smoothed=[m[1:], P[1:], free[1:] @ free[:-1].mT, m[0], P[0]],
        joint=np.vstack(free[1:]) @ np.vstack(free[1:]).T,
        standardized=np.sign(np.diagonal(L)) * z,
        least_sd=np.linalg.svd(L, compute_uv=False).min(initial=np.inf),  # Of any sum of the data.
        terms=terms.sum(1),
        log_likelihood=terms.sum(),
    )


def agrees_with_exact(model, params, ys, truth, tolerance=1e-9, **options):
    filtered, smoothed = (run(model, params, ys, **options) for run in (sj.filter, sj.smooth))
    size = max(np.abs(truth.predicted[1]).max(), 1e-3)
    for actual, expected in zip(
        [*filtered[:4], *smoothed[:5]],
        [*truth.filtered, *truth.predicted, *truth.smoothed],
        strict=True,
    ):
        np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance * size)
    close([filtered.log_likelihood, smoothed.log_likelihood], [truth.log_likelihood] * 2, tolerance)
    assert filtered.failed_step == smoothed.failed_step == -1
    return filtered, smoothed


@jax.jit
@jax.grad
def kalman_gradient(p, ys, shifts=None):
    """Autodiff through a textbook Kalman filter, which needs no factor of P."""
    Q, R, P0 = ((p[k] + p[k].T) / 2 for k in ("Q", "R", "P0"))

    def step(state, row):
        y, shift = row
        seen = ~jnp.isnan(y)
        H = p["H"] * seen[:, None]
        m, P = p["A"] @ state[0] + shift, p["A"] @ state[1] @ p["A"].T + Q
        v = jnp.where(seen, y, 0) - H @ m
        S = H @ P @ H.T + jnp.where(jnp.outer(seen, seen), R, jnp.eye(len(y)))
        K = jnp.linalg.solve(S, H @ P).T
        value = -(jnp.linalg.slogdet(S)[1] + v @ jnp.linalg.solve(S, v)) / 2
        P -= K @ S @ K.T
        return (m + K @ v, (P + P.T) / 2), value

    rows = ys, jnp.zeros(len(ys)) if shifts is None else shifts
    return jax.lax.scan(step, (p["m0"], P0), rows)[1].sum()


def differences(function, z, step=1e-5):
    """The Jacobian by central differences, with the input along the first axis."""
    z = np.asarray(z, float)
    return np.array(
        [(function(z + h) - function(z - h)) / (2 * step) for h in step * np.eye(len(z))]
    )


def bendy(z):
    """A nonlinear model with a parameter in every part, inputs, and an angle."""
    return sj.StateSpace(
        f=lambda x, u: jnp.array(
            [x[0] + z[0] * jnp.sin(x[1]) + u, z[1] * x[1] + 0.2 * jnp.cos(x[0])]
        ),
        h=lambda x, u: jnp.array([x[0] + 0.1 * x[1] ** 2, z[2] * jnp.tanh(x[1])]),
        Q=lambda u: z[3] * (1 + u**2) * jnp.array([[1.0, 0.3], [0.3, 2.0]]),
        R=jnp.array([[z[4], 0.02], [0.02, 0.1]]),
        m0=jnp.array([z[5], 0.5]),
        P0=z[6],
        state_angles=(0,),
        observation_angles=(0,),
    )


def bendy_case(seed, T=15):
    rng = np.random.default_rng(seed)
    z = np.array([0.3, 0.8, 1.2, 0.05, 0.08, 2.5, 0.1]) * rng.uniform(0.8, 1.2, 7)
    inputs = rng.uniform(0, 0.5, T)
    ys = np.array(sj.simulate(jax.random.key(seed), bendy, z, T, inputs=inputs).observations)
    return z, np.where(rng.random(ys.shape) < 0.2, np.nan, ys), inputs


def autoregression(p):
    return sj.StateSpace(lambda x, u: p["a"] * x, lambda x, u: x, p["q"], p["r"], 0.0, 1.0)


NILE_OPTIMUM = {"q": 1469.18, "r": 15098.5}


def fit_nile(start=None, ys=NILE, **options):
    return sj.fit(
        sj.models.local_level,
        start or {"q": 1000, "r": 1000},
        ys,
        constraints=sj.positive,
        **options,
    )
