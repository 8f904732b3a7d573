"""How sigmajax's own costs grow. Each cell is run time, compile time and peak memory."""

import dataclasses
import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import sigmajax as sj
from benchmarks.shared import harness, problems
from benchmarks.speed.entries import entries
from sigmajax._linalg import factor
from sigmajax._xla import derivatives
from sigmajax.estimation.objective._objective import build_objective


def _sized(work, points, ys, parameters=10):
    problem = problems.turn()
    rule = sj.rules.gauss_hermite(points) if points else sj.rules.symmetric(3)

    def value(sd, ys):
        return sj.log_likelihood(problem.model, sd, ys, rule=rule)

    def fit(sd, ys):
        result = sj.fit(problem.model, sd[0], ys, constraints=sj.positive)
        return result.params, result.status, result.standard_errors

    function = {
        "value": value,
        "gradient": jax.value_and_grad(value),
        "pooled": jax.value_and_grad(value),
        "fit": fit,
        "smoother": lambda sd, ys: sj.smooth(problem.model, sd, ys).means[0],
    }[work]
    if ys.ndim == 3 and work != "pooled":
        function = jax.vmap(function, (None, 0))
    return jax.jit(function), (np.full(parameters, 0.1), ys)


def size():
    long, batch = problems.tracks(1, 1000)[0], problems.tracks(100, 50)
    cases = {
        "Likelihood, 1,000 steps": ("value", 0, long),
        "Likelihood, 10,000 steps": ("value", 0, np.tile(long, (10, 1))),
        "Likelihood, 1,000,000 steps": ("value", 0, np.tile(long, (1000, 1))),
        "Gradient, 1,000,000 steps": ("gradient", 0, np.tile(long, (1000, 1))),
        "Likelihood, 100 series of 50 steps": ("value", 0, batch),
        "Likelihood, 1,000 series of 50 steps": ("value", 0, np.tile(batch, (10, 1, 1))),
        "Gradient, the 100 series pooled": ("pooled", 0, batch),
        "100 fits with verdicts and standard errors": ("fit", 0, batch),
        "Gradients, the 100 series, gauss_hermite(7)": ("gradient", 7, batch),
        "Smoother, 1,000 steps": ("smoother", 0, long),
    }
    harness.header("Work", "Cost")
    for title, timing in harness.compare(_sized, cases).items():
        assert timing is None or np.isfinite(ravel_pytree(timing.answer)[0]).all(), title
        harness.row(title, harness.cell(timing))


def _backtest(steps, ys):
    model = problems.turn().model
    if not steps:
        return jax.jit(lambda sd: sj.filter(model, sd, ys).means), (np.full(10, 0.1),)
    return jax.jit(lambda sd: sj.backtest(model, sd, ys, steps=steps).errors), (np.full(10, 0.1),)


def backtests():
    """The time should be linear in the rows times the horizon."""
    horizons = 1, 10, 40
    harness.header("Rows", "Filter", *(f"steps = {steps}" for steps in horizons))
    for repeats in 1, 10:
        ys = np.tile(problems.tracks(1, 1000)[0], (repeats, 1))
        results = harness.compare(_backtest, {steps: (steps, ys) for steps in (0, *horizons)})
        harness.row(f"{len(ys):,}", *map(harness.cell, results.values()))


def _gradient(method, count):
    """A forced oscillator, with a parameter for each harmonic of the force."""

    def model(weights):
        def f(x, u):
            return x + 0.1 * jnp.array([x[1], u @ weights - jnp.sin(x[0]) - 0.5 * x[1]])

        return sj.StateSpace(f, lambda x, u: x[0], 0.01, 0.01, np.zeros(2), 0.1)

    inputs, weights = np.cos(0.1 * np.outer(np.arange(1000), np.arange(count))), np.full(count, 0.1)
    ys = sj.simulate(jax.random.key(0), model, weights, 1000, inputs=inputs).observations
    return jax.jit(lambda w: sj.score(model, w, ys, inputs=inputs, method=method)), (weights,)


def gradients():
    methods = ["autodiff", "sensitivity", "fisher"]
    harness.header("Parameters", *methods)
    for count in (1, 10, 100):
        results = harness.compare(_gradient, {method: (method, count) for method in methods})
        harness.row(count, *map(harness.cell, results.values()))


def _mode(parameters, forward, ys):
    derivatives.FORWARD_LIMIT = parameters if forward else 0
    return _sized("gradient", 0, ys, parameters)


def modes():
    ys = problems.tracks(1, 1000)[0]
    harness.header("Parameters", "Forward", "Reverse")
    for count in (1, 2, 3, 4, 6):
        results = harness.compare(_mode, {way: (count, way, ys) for way in (True, False)})
        harness.row(count, *map(harness.cell, results.values()))


def _pass(n, count, ys):
    """The likelihood or, for `count` parameters, one pass of a fit. Each parameter acts on f."""
    ring = problems.ring(n)
    shares = np.random.default_rng(0).dirichlet(np.ones(max(count, 1)), n)

    def model(z):
        return dataclasses.replace(ring.model(0.05), f=lambda x, u: shares @ z * ring.f(x, jnp))

    def run(z):
        if not count:
            return sj.log_likelihood(model, z, ys)
        objective = build_objective(model, z, ys, None, sj.rules.symmetric(3), None)[0]
        return objective.with_information(z)

    return jax.jit(run), (np.ones(max(count, 1)),)


def tangents():
    """A pass with p tangents, in likelihoods. The aim is at most 1 + 1.5 p."""
    counts = 1, 3, 8, 20, 40
    harness.header("States", "Likelihood", *(f"p = {count}" for count in counts))
    for n in 2, 4, 8, 16, 24:
        ys = np.asarray(problems.ring(n).simulate(1, 1000).observations[0])
        value, *passes = harness.compare(_pass, {p: (n, p, ys) for p in (0, *counts)}).values()
        ratios = (f"{each.seconds / value.seconds:.1f}" for each in passes)
        harness.row(n, f"{1e3 * value.seconds:.1f} ms", *ratios)


def _factor(n, unrolled, gradient, ys):
    factor.UNROLL_LIMIT = n if unrolled else 0
    value = partial(sj.log_likelihood, problems.ring(n).model, ys=ys)
    return jax.jit(jax.value_and_grad(value) if gradient else value), (np.full(10, 0.1),)


def crossover():
    harness.header("States", "Unrolled", "`lax.linalg`", "Its gradient, unrolled", "`lax.linalg`")
    for n in 8, 12, 16:
        ys = np.asarray(problems.ring(n).simulate(1, 1000).observations[0])
        ways = [(way, gradient) for gradient in (False, True) for way in (True, False)]
        results = harness.compare(_factor, {way: (n, *way, ys) for way in ways})
        harness.row(n, *map(harness.cell, results.values()))


def _by_path(plain, work, ys):
    os.environ["SIGMAJAX_PLAIN"] = str(int(plain))
    return _sized(work, 0, ys)


def plain_path():
    """What an untested version of JAX costs."""
    long, batch = problems.tracks(1, 1000)[0], problems.tracks(100, 50)
    harness.header("Work", "Fast path", "Plain path", "Ratio")
    for title, *case in [
        ("Likelihood, 1,000 steps", "value", long),
        ("Its gradient", "gradient", long),
        ("Likelihood, 100 series of 50 steps", "value", batch),
    ]:
        fast, plain = harness.compare(_by_path, {x: (x, *case) for x in (False, True)}).values()
        ratio = f"{plain.seconds / fast.seconds:.1f}x"
        harness.row(title, harness.cell(fast), harness.cell(plain), ratio)


def _sharded(devices, ys):
    jax.config.update("jax_num_cpu_devices", devices)
    mesh, series = jax.make_mesh((devices,), ("series",)), jax.P("series")
    model = problems.turn().model

    def fit(y):
        return sj.fit(model, 0.1, y, constraints=sj.positive, information=None).params

    fits = jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=series, out_specs=series)
    return jax.jit(fits), (jax.device_put(ys, jax.NamedSharding(mesh, series)),)


def devices():
    ys = np.tile(problems.tracks(100, 50), (10, 1, 1))
    one, two = harness.compare(_sharded, {count: (count, ys) for count in (1, 2)}).values()
    harness.header("Work", "One device", "Two devices", "Gain")
    harness.row(
        "1,000 fits", harness.cell(one), harness.cell(two), f"{one.seconds / two.seconds:.1f}x"
    )


if __name__ == "__main__":
    parts = size, entries, backtests, gradients, modes, tangents, crossover, plain_path, devices
    harness.run_parts(__doc__, *parts)
