"""The plain path against the fast one, and ordinary JAX code inside a model."""

import os
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify
from jax.experimental.ode import odeint
from reference import AS_FOR_USERS, NILE, close, differences, fit_nile

import sigmajax as sj

OPERATIONS = [
    jnp.sin,
    lambda x: jnp.arctan2(x, 1 + x[::-1] ** 2),
    lambda x: x.at[0].add(x[-1]) * jnp.cos(x),
    lambda x: jnp.linalg.solve(jnp.outer(x, x[::-1]) / (1 + x @ x) + 2 * np.eye(len(x)), x),
    lambda x: jnp.interp(x, np.linspace(-3, 3, 7), np.cos(np.arange(7.0))),
    lambda x: jnp.arcsinh(jnp.cumsum(x)),
]


@pytest.mark.optimized
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sample("0")
def test_both_paths_give_the_same_value_and_gradient(seed, monkeypatch):
    rng, n = np.random.default_rng(seed), 2 + seed % 2
    A, (f, h) = rng.normal(size=(n, n)) / n, OPERATIONS[2 * seed : 2 * seed + 2]
    rule = [sj.rules.symmetric(3), sj.rules.symmetric(5), sj.rules.taylor()][seed]
    ys = np.where(rng.random((9, 8, n)) < 0.2, np.nan, rng.normal(size=(9, 8, n)))
    zs = rng.uniform(0.3, 1, (9, 4 if seed == 2 else 2))
    zs[4, 1] = -1  # A member that fails.

    def model(z):
        return sj.StateSpace(
            lambda x, u: z[0] * A @ f(x), lambda x, u: h(x), z[1], z[-1], np.ones(n), 0.3
        )

    def run():
        slope = jax.value_and_grad(lambda z, y: sj.log_likelihood(model, z, y, rule=rule))
        values, gradients = jax.jit(jax.vmap(slope), compiler_options=AS_FOR_USERS)(zs, ys)
        assert np.flatnonzero(np.isinf(values)).tolist() == [4]
        return values.at[4].set(0), gradients

    fast = run()
    monkeypatch.setenv("SIGMAJAX_PLAIN", "1")
    close(fast, run(), 1e-11)


UNTESTED = "jax.__version_info__ = (9, 0, 0)"
BROKEN = "sys.modules['jax.interpreters.batching'] = sys.modules['jax.extend.mlir'] = None"
COMING = dict.fromkeys(["JAX_REMAT3", "JAX_CUSTOM_VJP3", "JAX_CUSTOM_JVP3"], "1")


@pytest.mark.parametrize(
    ("setup", "switches", "warnings"),
    [
        pytest.param(UNTESTED, {}, 1, id="an untested version"),
        pytest.param(UNTESTED, {"SIGMAJAX_PLAIN": "1"}, 0, id="silenced"),
        pytest.param(BROKEN, {}, 1, id="missing internals"),
        pytest.param("", COMING, 0, id="the coming implementations"),
    ],
)
@pytest.mark.sample("an untested version")
def test_another_jax_costs_only_speed_and_says_so_once(setup, switches, warnings):
    script = f"""if True:
        import sys, warnings, jax, optax
        jax.config.update("jax_enable_x64", True)
        warnings.simplefilter("always")
        {setup}
        import sigmajax as sj
        ys, level = sj.datasets.nile().ys, sj.models.local_level
        fit = sj.fit(level, dict(q=1e3, r=1e3), ys, constraints=sj.positive)
        assert abs(fit.standard_errors["r"] - 3145.5) < 0.1
        assert abs(sj.score(level, dict(q=1e3, r=1e4, m0=0.0, P0=1e10), ys)["r"] - 0.002117) < 1e-6
        assert "sigmajax._xla.fast" not in sys.modules
    """
    run = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | switches, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("SIGMAJAX_PLAIN=1 to silence") == warnings


def rooted(a):
    def f(x, u):
        return jnp.sqrt(a * x)

    return sj.StateSpace(f, lambda x, u: x, 1e-4, 1.0, 1.0, 1e-4)


def test_the_debugging_tools_point_at_the_users_line():
    ys = np.array([1.0, np.nan, 1.0])
    with jax.debug_nans(True):
        assert np.isfinite(sj.filter(rooted, 1.0, ys).log_likelihood)
        with pytest.raises(FloatingPointError, match="sqrt") as caught:
            sj.log_likelihood(rooted, -1.0, ys)
    assert "f" in [entry.name for entry in caught.traceback if str(entry.path) == __file__]

    checked = jax.jit(
        checkify.checkify(lambda a: sj.log_likelihood(rooted, a, ys), checkify.float_checks)
    )
    assert checked(1.0)[0].get() is None
    assert "sqrt" in checked(-1.0)[0].get()


@pytest.mark.parametrize(
    "f",
    [
        lambda x, a: x + 1 - a * jnp.abs(x) ** 1.5,
        lambda x, a: jax.scipy.special.gammainc(1 + x**2, a),
    ],
)
def test_a_function_without_a_second_derivative(f):
    def model(z):
        return sj.StateSpace(lambda x, u: f(x, z[0]), lambda x, u: x, z[1], 0.5, 0.0, 0.0)

    z, ys = np.array([0.3, 0.2]), np.array([0.5, 1.0, -0.3])
    close(sj.score(model, z, ys), differences(lambda z: sj.log_likelihood(model, z, ys), z), 1e-7)


@pytest.mark.thorough
def test_a_solver_with_its_own_adjoint():
    def model(flow):
        return lambda k: sj.StateSpace(
            lambda x, u: flow(x, k), lambda x, u: x, 1e-3, 3e-3, 3.0, 0.1
        )

    def solved(x, k):
        return odeint(lambda x, t, k: -k * x, x, jnp.array([0.0, 0.5]), k, rtol=1e-10, atol=1e-10)[
            -1
        ]

    ys = 3 * np.exp(-0.15 * np.arange(1, 11))
    ours, exact = (
        sj.fit(model(flow), 0.5, ys, rule=sj.rules.taylor())
        for flow in (solved, lambda x, k: x * jnp.exp(-k / 2))
    )
    close([ours.params, ours.standard_errors], [exact.params, exact.standard_errors], 1e-5)


def test_an_adjoint_that_holds_a_while_loop_is_differentiated_under_the_taylor_rule():
    def three_times(factor, x):
        return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, factor * c[1]), (0, x))[
            1
        ]

    looped = jax.custom_vjp(three_times)
    looped.defvjp(
        lambda k, x: (three_times(k, x), (k, x)),
        lambda kept, g: (3 * kept[0] ** 2 * kept[1] @ g, three_times(kept[0], g)),
    )

    def gradient(flow):
        def model(k):
            return sj.StateSpace(lambda x, u: flow(k, jnp.sin(x)), lambda x, u: x, 0.1, 0.1, 1, 1)

        ys, rule = np.linspace(1, 0, 5), sj.rules.taylor()
        return jax.jit(jax.grad(lambda k: sj.log_likelihood(model, k, ys, rule=rule)))(0.9)

    close(gradient(looped), gradient(lambda k, x: k**3 * x), 1e-12)


@pytest.mark.thorough
def test_a_solver_with_no_second_derivative_is_named_under_the_taylor_rule():
    def model(k):
        term = diffrax.ODETerm(lambda t, x, _: -k * x)

        def f(x, u):
            return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.5, x).ys[-1]

        return sj.StateSpace(f, lambda x, u: x, 0.1, 0.1, 0.0, 1.0)

    def value(k):
        return sj.log_likelihood(model, k, np.ones(3), rule=sj.rules.taylor())

    with pytest.raises(ValueError, match="ForwardMode"):
        jax.eval_shape(jax.grad(value), 0.5)


@pytest.mark.parametrize(
    ("optimizer", "name"),
    [
        (optax.lookahead(optax.adam(0.1), 5, 0.5), "lookahead"),
        (optax.contrib.sophia(0.1), "sophia"),
        (optax.MultiSteps(optax.adam(0.1), 20), "MultiSteps"),
    ],
    ids=["lookahead", "sophia", "MultiSteps"],
)
def test_an_optimiser_that_does_not_suit_is_named(optimizer, name):
    with pytest.raises(ValueError, match=name):
        fit_nile(optimizer=optimizer)


def test_an_export_for_cuda_with_any_batch_size():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 100, 1"), float)
    slope = jax.value_and_grad(lambda p, ys: sj.log_likelihood(sj.models.local_level, p, ys))
    batch, params = jax.jit(jax.vmap(slope, (None, 0))), {"q": 1e3}
    exported = jax.export.export(batch, platforms=["cpu", "cuda"])(params, shape)
    close(exported.call(params, np.stack([NILE, -NILE])), batch(params, np.stack([NILE, -NILE])))
