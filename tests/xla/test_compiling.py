"""What a bare call compiles, reuses and forgets."""

import dataclasses
import gc
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.backend import get_backend
from reference import NILE, bendy, bendy_case, close, compilations, fit_nile

import sigmajax as sj
from sigmajax._xla import compiling

YS = np.array([1.0, 3.0, 2.0])


def walk(q=1.0, r=1.0, h=lambda x, u: x):
    return sj.StateSpace(lambda x, u: x, h, q, r, 0.0, 1.0)


def by_hand(q, r, gain):
    k = np.arange(1, 4)
    cov = gain**2 * (1 + q * np.minimum(k, k[:, None])) + r * np.eye(3)
    return -(np.linalg.slogdet(2 * np.pi * cov)[1] + YS @ np.linalg.solve(cov, YS)) / 2


def test_a_bare_call_sees_every_change():
    params = dataclasses.make_dataclass("Params", ["q"])(1.0)
    module, gain = types.SimpleNamespace(r=1.0), np.ones(1)

    def h(x, u):
        return gain * x

    def model(p):
        return walk(p.q, module.r, h)

    for params.q, module.r, gain[0] in [(1.0, 1.0, 1.0), (9.0, 1.0, 1.0), (9.0, 5.0, 2.0)]:
        close(sj.log_likelihood(model, params, YS), by_hand(params.q, module.r, gain[0]))


def test_a_change_to_a_derivative_alone_is_seen():
    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda x, dx: (x[0], factor * dx[0]))
    slopes = []
    for factor in (1.0, 3.0):
        slopes.append(sj.score(lambda b: walk(h=lambda x, u: x + same(b)), 0.0, YS) / factor)
    close(*slopes)


def test_a_fit_sees_a_changed_prior_and_schedule():
    adam, moves = optax.adam(lambda count: rate), []
    for rate, mode in [(0.1, 1e5), (0.2, 1.0)]:
        result = fit_nile(
            log_prior=lambda p, mode=mode: -1e3 * jnp.log(p["q"] / mode) ** 2,
            optimizer=adam,
            max_iterations=1,
            information=None,
        )
        moves.append(np.log(result.params["q"] / 1000) / rate)
    close(moves, [1.0, -1.0], 1e-6)


def test_shorter_windows_and_fresh_lambdas_compile_nothing():
    def study(ys):
        def model(p):
            level = np.array([ys.mean()])
            return sj.StateSpace(
                lambda x, u: p["a"] * x, lambda x, u: x + level, p["q"], ys.var() / 2, ys[0], 1e4
            )

        fit = sj.fit(model, {"a": 0.5, "q": 1e3}, ys, constraints=sj.positive)
        assert fit.converged
        sj.diagnose(model, fit.params, ys)
        assert sj.forecast(model, fit.params, ys, steps=3).means.shape == (3, 1)
        assert sj.filter(model, fit.params, ys).means.shape == (len(ys), 1)

    with compilations() as names:
        study(NILE[:59, 0])
        assert len(names) <= 3
        names.clear()
        for rows in (57, 55, 53, 51):
            study(NILE[:rows, 0])
    assert not names


@pytest.mark.parametrize(
    "function",
    [
        sj.filter,
        sj.smooth,
        sj.diagnose,
        lambda *args, **named: sj.sample_states(jax.random.key(0), *args, **named),
        lambda *args, **named: sj.particle_log_likelihood(jax.random.key(0), *args, **named),
        lambda model, z, ys, inputs: sj.simulate(jax.random.key(0), model, z, 15, inputs=inputs),
    ],
    ids=["filter", "smooth", "diagnose", "sample_states", "particles", "simulate"],
)
def test_padding_changes_no_result_and_no_shape(function):
    z, ys, inputs = bendy_case(0)
    ys[-2:] = np.nan

    def run(z):
        return jax.tree.map(jnp.nan_to_num, function(bendy, z, ys, inputs=inputs))

    close(run(z), jax.jit(run)(z), 1e-11)


def test_old_programs_are_freed():
    def alive_after(powers):
        for power in powers:
            compiling.compiled(lambda x, power=power: x**power)(np.ones(1))
        gc.collect()
        return len(get_backend().live_executables())

    full = alive_after(range(compiling.CAPACITY))
    assert alive_after(range(compiling.CAPACITY)) <= full


@pytest.mark.parametrize("estimate", [sj.fit, sj.em])
def test_an_interrupt_ends_a_run_within_an_iteration(estimate, monkeypatch):
    lines = []

    def interrupt(line, **_):
        lines.append(line)
        if len(lines) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("builtins.print", interrupt)
    with pytest.raises(KeyboardInterrupt):
        estimate(
            sj.models.local_level, {"q": 1, "r": 1}, NILE, constraints=sj.positive, progress=True
        )
    assert len(lines) == 3
