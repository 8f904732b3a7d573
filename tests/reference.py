"""Independent implementations and small helpers that the tests share."""

import contextlib
from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np

import sigmajax as sj

LINEAR = sj.LinearInParameters(lambda x, u: x, lambda x, u: x)
NILE = sj.datasets.nile().ys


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


def exact(p, ys, shifts=None):
    """Condition the joint Gaussian of all states and measurements: no recursion to share a bug.

    A, H, Q and R may lead with T. `shifts` (T, n) is added to each transition.
    """
    (T, d), n = ys.shape, len(p["m0"])
    A, H, Q, R = (np.broadcast_to(p[k], (T, *np.shape(p[k])[-2:])) for k in "AHQR")
    means, maps = [p["m0"]], [np.eye(n, (T + 1) * n)]
    sources, noise = np.zeros(((T + 1) * n,) * 2), np.zeros((T * d, T * d))
    sources[:n, :n], seen = p["P0"], np.zeros((T * d, (T + 1) * n))
    for k in range(T):
        x, y = slice((k + 1) * n, (k + 2) * n), slice(k * d, (k + 1) * d)
        means.append(A[k] @ means[-1] + (0 if shifts is None else shifts[k]))
        maps.append(A[k] @ maps[-1] + np.eye(n, (T + 1) * n, (k + 1) * n))
        sources[x, x], noise[y, y], seen[y, x] = Q[k], R[k], H[k]
    mean, cov = np.concatenate(means), np.vstack(maps) @ sources @ np.vstack(maps).T

    def given(rows):
        keep = np.flatnonzero(~np.isnan(ys.ravel()[: rows * d]))
        S = seen[keep] @ cov @ seen[keep].T + noise[np.ix_(keep, keep)]
        v, C = ys.ravel()[keep] - seen[keep] @ mean, cov @ seen[keep].T
        value = -(np.linalg.slogdet(2 * np.pi * S)[1] + v @ np.linalg.solve(S, v)) / 2
        P = cov - C @ np.linalg.solve(S, C.T)
        return (
            (mean + C @ np.linalg.solve(S, v)).reshape(-1, n),
            P.reshape(T + 1, n, T + 1, n),
            value,
        )

    steps, k = [given(rows) for rows in range(T + 1)], np.arange(1, T + 1)
    m, P, value = steps[-1]
    return SimpleNamespace(
        filtered=[
            np.array([steps[i][0][i] for i in k]),
            np.array([steps[i][1][i, :, i] for i in k]),
        ],
        predicted=[
            np.array([steps[i - 1][0][i] for i in k]),
            np.array([steps[i - 1][1][i, :, i] for i in k]),
        ],
        smoothed=[m[1:], P[k, :, k], P[k, :, k - 1], m[0], P[0, :, 0]],
        joint=P[1:, :, 1:].reshape(T * n, T * n),
        log_likelihood=value,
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
def kalman_gradient(p, ys):
    """Autodiff through a textbook Kalman filter, which needs no factor of P."""
    Q, R, P0 = ((p[k] + p[k].T) / 2 for k in ("Q", "R", "P0"))

    def step(state, y):
        seen = ~jnp.isnan(y)
        H = p["H"] * seen[:, None]
        m, P = p["A"] @ state[0], p["A"] @ state[1] @ p["A"].T + Q
        v = jnp.where(seen, y, 0) - H @ m
        S = H @ P @ H.T + jnp.where(jnp.outer(seen, seen), R, jnp.eye(len(y)))
        K = jnp.linalg.solve(S, H @ P).T
        value = -(jnp.linalg.slogdet(S)[1] + v @ jnp.linalg.solve(S, v)) / 2
        return (m + K @ v, P - K @ S @ K.T), value

    return jax.lax.scan(step, (p["m0"], P0), ys)[1].sum()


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
