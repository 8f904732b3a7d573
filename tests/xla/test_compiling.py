"""What an eager call compiles, reuses and forgets."""

import contextlib
import dataclasses
import gc
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.backend import get_backend
from reference import NILE, bendy, bendy_case, close, compilations, fit_nile

import sigmajax as sj
from sigmajax._xla import compiling, tree_class

YS = np.array([1.0, 3.0, 2.0])


def walk(q=1.0, r=1.0, h=lambda x, u: x):
    return sj.StateSpace(lambda x, u: x, h, q, r, 0.0, 1.0)


def by_hand(q, r, gain):
    k = np.arange(1, 4)
    cov = gain**2 * (1 + q * np.minimum(k, k[:, None])) + r * np.eye(3)
    return -(np.linalg.slogdet(2 * np.pi * cov)[1] + YS @ np.linalg.solve(cov, YS)) / 2


def test_an_eager_call_sees_every_change():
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
        assert len(names) <= 4
        names.clear()
        for rows in (57, 55, 53, 51):
            study(NILE[:rows, 0])
    assert not names


LOOPS = {
    "scan": lambda c, x: lax.scan(lambda x, _: (c * jnp.sin(x), None), x, length=2)[0],
    "while": lambda c, x: lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, c * jnp.sin(s[1])), (0, x)
    )[1],
    "branch in a loop": lambda c, x: lax.fori_loop(
        0, 2, lambda i, x: lax.cond(i < 5, lambda: c * jnp.sin(x), lambda: x + c), x
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_another_constant_inside_a_loop_compiles_nothing(name):
    def run(h):
        return sj.log_likelihood(walk(h=lambda x, u: h(x)), None, YS)

    expected = run(lambda x: 1.7 * jnp.sin(1.7 * jnp.sin(x)))
    run(lambda x: LOOPS[name](0.9, x))
    with compilations() as names:
        close(run(lambda x: LOOPS[name](1.7, x)), expected, 1e-13)
    assert not names


def test_a_stationary_start_compiles_once():
    def model(a):
        def f(x, u):
            return a * x

        return sj.StateSpace(f, lambda x, u: x, 1.0, 0.1, *sj.stationary(f, 1.0, 0.0))

    sj.score(model, 0.5, YS)
    with compilations() as names:
        sj.score(model, 0.6, YS)
    assert not names


def test_the_first_call_makes_no_jit_trace_again():
    script = """if True:
        import jax, numpy as np, sigmajax as sj
        traces, level = [], sj.models.local_level
        ours = jax.jit(lambda p: traces.append(1) or sj.log_likelihood(level, p, np.ones(3)))
        theirs = jax.jit(lambda x: traces.append(1) or x + 1)
        for _ in range(2):
            theirs(1.0), ours({"q": 1.0, "r": 1.0})
        assert len(traces) == 2
        """
    subprocess.run([sys.executable, "-c", script], check=True)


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
@pytest.mark.sample("filter", "simulate")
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
@pytest.mark.sample("fit")
def test_an_interrupt_ends_a_run_within_an_iteration(estimate, monkeypatch):
    lines = []

    def interrupt(line, file=None, **_):
        if file is None:
            lines.append(line)
        if file is None and len(lines) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("builtins.print", interrupt)
    with pytest.raises(KeyboardInterrupt):
        estimate(
            sj.models.local_level, {"q": 1, "r": 1}, NILE, constraints=sj.positive, progress=True
        )
    assert len(lines) == 3


def with_rule(kind, rule):
    """The identity in x, with a second argument that is never differentiated."""
    if kind == "vmap":
        same = jax.custom_batching.custom_vmap(lambda x, k: x)
        same.def_vmap(lambda size, batched, x, k: (rule(x, x), batched[0]))
    elif kind == "vjp":
        same = jax.custom_vjp(lambda x, k: x)
        same.defvjp(lambda x, k: (x, x), lambda x, g: (rule(x, g), None))
    else:

        def derivative(primals, tangents):
            if kind == "fussy jvp" and not isinstance(tangents[1], SymbolicZero):
                raise TypeError("k has no derivative.")
            return primals[0], rule(primals[0], tangents[0])

        same = jax.custom_jvp(lambda x, k: x)
        same.defjvp(derivative, symbolic_zeros=True)
    return lambda b: walk(h=lambda x, u: same(x + b, 1.0))


@pytest.mark.parametrize("kind", ["jvp", "fussy jvp", "vjp", "vmap"])
@pytest.mark.sample("vjp")
def test_a_corrected_rule_is_seen_and_the_same_one_compiles_nothing(kind):
    def run(model):
        return sj.log_likelihood(model, 0.5, YS) if kind == "vmap" else sj.score(model, 0.5, YS)

    right = run(lambda b: walk(h=lambda x, u: x + b))
    wrong = (lambda x, d: x) if kind in ("jvp", "vjp") else (lambda x, d: 2 * d)
    assert abs(run(with_rule(kind, wrong)) - right) > 0.01
    close(run(with_rule(kind, lambda x, d: d)), right)
    with compilations() as names:
        run(with_rule(kind, lambda x, d: d))
    assert not names


@pytest.mark.thorough
def test_a_complex_number_may_carry_a_parameter():
    def run(angle, integrated):
        def turn(x, u):
            return (z * (x + 1j)).real

        z = jnp.exp(1j * angle)
        f, Q = sj.discretize(turn, 1.0, 0.2, max_step=0.1) if integrated else (turn, 1.0)
        return sj.log_likelihood(sj.StateSpace(f, lambda x, u: x, Q, 1.0, 0.0, 1.0), None, YS)

    for integrated in (False, True):
        expected = (run(0.3 + 1e-6, integrated) - run(0.3 - 1e-6, integrated)) / 2e-6
        close(jax.grad(run)(0.3, integrated), expected, 1e-7)


def test_noise_that_reads_the_state_through_a_reference_depends_on_it():
    def variance(x, u):
        cell = jax.new_ref(jnp.ones(1))
        cell[0] = 1 + x[0] ** 2
        return cell[...]

    ours, plain = (walk(r=sj.noise.gaussian(R)) for R in (variance, lambda x, u: 1 + x**2))
    close(sj.log_likelihood(ours, None, YS), sj.log_likelihood(plain, None, YS))


def test_the_collector_runs_again_whichever_thread_finishes_first(monkeypatch):
    """The first thread finishes just after the second has looked at the collector."""
    first, is_enabled = contextlib.ExitStack(), gc.isenabled
    first.enter_context(compiling._collector_paused())
    monkeypatch.setattr(gc, "isenabled", lambda: (is_enabled(), first.close())[0])
    with compiling._collector_paused():
        pass
    first.close()
    assert is_enabled()


def test_two_classes_with_the_same_fields_do_not_share_compiled_code():
    @tree_class
    class Once:
        x: float
        factor = 1

    @tree_class
    class Twice(Once):
        factor = 2

    scaled = jax.jit(lambda each: each.factor * each.x)
    assert jax.tree.structure(Once(1.0)) != jax.tree.structure(Twice(1.0))
    assert (scaled(Once(1.0)), scaled(Twice(1.0))) == (1, 2)
