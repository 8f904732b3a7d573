"""The time to a first result, in a fresh process with no cache on disk, beside dynamax with optax.

Importing is not counted. dynamax's fit has standard errors from `jax.hessian`.
"""

import multiprocessing
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sigmajax as sj
from benchmarks.shared import harness

REPEATS = 3


def growth(p):
    def f(x, u):
        return p["a"] * x + p["b"] * x / (1 + x**2) + 8 * jnp.cos(1.2 * u)

    return sj.StateSpace(f, lambda x, u: 0.2 * x, p["q"], 0.01, 0.0, 0.01)


def swing(p, reference=None):
    def drift(x, u):
        return jnp.array([x[1], -p["k"] * jnp.sin(x[0]) - p["c"] * x[1]])

    f, Q = sj.discretize(drift, jnp.array([0.0, p["q"]]), 0.1, substeps=4, reference=reference)
    return sj.StateSpace(f, lambda x, u: x[:1], Q, p["r"], [1.0, 0.0], 0.1)


def linearised_swing(p):
    return swing(p, [0.0, 0.0])


_SWING = {"k": 4.0, "c": 0.3, "q": 0.1, "r": 0.003}
_LOTKA = {"alpha": 0.52, "beta": 0.025, "gamma": 0.81, "delta": 0.024, "sd_q": 0.18, "sd_r": 0.1}
CASES = {
    "The README's model, 200 rows": (growth, {"a": 0.5, "b": 25.0, "q": 10.0}, 200),
    "Lotka-Volterra, 20 rows": (sj.models.lotka_volterra, _LOTKA, 20),
    "`discretize` with `reference`, 200 rows": (linearised_swing, _SWING, 200),
    "`discretize` along the path, 200 rows": (swing, _SWING, 200),
}


def _seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def ours(model, start, ys):
    inputs = np.arange(len(ys) + 10.0)

    def fit(rows=len(ys)):  # noqa: B008
        return sj.fit(
            lambda p: model(p), start, ys[:rows], inputs=inputs[:rows], constraints=sj.positive
        )

    def the_rest():
        shared = {"model": model, "params": start, "ys": ys, "inputs": inputs[:-10]}
        ahead = sj.forecast(**shared, steps=10, future_inputs=inputs[-10:])
        return sj.smooth(**shared), sj.diagnose(**shared), ahead

    return [_seconds(work) for work in (fit, lambda: fit(len(ys) - 2), the_rest)]


def theirs(model, start, ys):
    from dynamax import nonlinear_gaussian_ssm as dynamax

    def loss(z):
        space = model(dict(zip(start, jnp.exp(z), strict=True)))
        m0, Q = jnp.atleast_1d(jnp.array(space.m0)), space.Q(None) if callable(space.Q) else space.Q
        Q, identity = Q if jnp.ndim(Q) else Q * jnp.eye(len(m0)), jnp.eye(len(m0))
        parts = m0, space.P0 * identity, space.f, Q, space.h, space.R * jnp.eye(ys.shape[1])
        params, rule = dynamax.ParamsNLGSSM(*parts), dynamax.UKFHyperParams(1, 0, 0)
        inputs = jnp.arange(1.0, len(ys) + 1)[:, None]
        return -dynamax.unscented_kalman_filter(params, ys, rule, inputs).marginal_loglik

    optimizer = optax.lbfgs()

    @jax.jit
    def step(z, state):
        value, gradient = optax.value_and_grad_from_state(loss)(z, state=state)
        change, state = optimizer.update(
            gradient, state, z, value=value, grad=gradient, value_fn=loss
        )
        return z + change, state, jnp.abs(gradient).max()

    def fit():
        z = jnp.log(jnp.array(list(start.values())))
        state = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), optimizer.init(z))
        for _ in range(200):
            z, state, slope = step(z, state)
            if not slope > 1e-5:
                break
        return jnp.linalg.inv(jax.jit(jax.hessian(loss))(z))

    ys = jnp.asarray(ys)
    return [_seconds(fit)]


def in_fresh_processes(function, *args):
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return np.median([pool.apply(function, args) for _ in range(REPEATS)], axis=0)


def main():
    print(harness.machine())
    harness.header(
        "Model",
        "First fit",
        "A shorter window",
        "Then smooth, diagnose and forecast",
        "dynamax's first fit",
    )
    for name, (model, truth, rows) in CASES.items():
        path = sj.simulate(jax.random.key(0), model, truth, rows, inputs=np.arange(float(rows)))
        args = model, {key: 1.3 * value for key, value in truth.items()}, np.asarray(path[1])
        cells = [f"{x:.2f} s" for x in in_fresh_processes(ours, *args)]
        peer = "-" if model is swing else f"{in_fresh_processes(theirs, *args)[0]:.1f} s"
        harness.row(name, *cells, peer)


if __name__ == "__main__":
    main()
