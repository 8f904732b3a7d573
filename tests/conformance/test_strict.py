"""JAX's strict promotion of ranks and of types changes no result, and still guards the model."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import close

import sigmajax as sj

KEY, PARAMS = jax.random.key(0), {"q": 0.5, "r": 0.4}
YS = np.round(2 + np.random.default_rng(0).normal(size=(30, 2))).clip(0)
YS[3, 0] = np.nan


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def bent(x, u):
    return 0.8 * x + 0.1 * jnp.sin(x[::-1]) + 0.4


def straight(x, u):
    return 0.4 - 0.2 * x


def space(p, f=bent, **parts):
    usual = {"h": lambda x, u: x, "Q": p["q"], "R": p["r"], "m0": np.ones(2), "P0": 1.0}
    return sj.StateSpace(f, **usual | parts)


def equation(p, drift, **options):
    f, Q = sj.discretize(drift, p["q"], 0.5, **options)
    return space(p, f, Q=Q)


MODELS = {
    "plain": space,
    "counts": lambda p: space(p, R=(sj.noise.poisson(), sj.noise.student_t(4.0, p["r"]))),
    "equation": lambda p: equation(p, lambda x, u: bent(x, u) - x, max_step=0.3),
    "linear equation": lambda p: equation(p, straight),
    "noise in f": lambda p: space(
        p, lambda x, u, w: bent(x, u) * (1 + w[0]), Q=sj.noise.nonadditive(p["q"] / 9)
    ),
    "diffuse": lambda p: space(p, straight, diffuse=(0,)),
    "iterated": space,
}


def likelihood(model, **options):
    return lambda p, ys=YS: sj.log_likelihood(model, p, ys, **options)


def fit(model, ys=YS, **options):
    return sj.fit(model, PARAMS, ys, constraints=sj.positive, **options)


def after_a_fit(model, **rule):
    found = fit(model, information="robust", **rule)
    assert found.summary() and sj.compare({"only": found})
    paths = sj.sample_forecast(KEY, model, found, YS, steps=2, samples=3, **rule)
    check, ends = (
        sj.check_likelihood(KEY, model, found, YS, **rule),
        sj.profile(model, found, YS, **rule),
    )
    return found.derived(lambda p: p["q"] + p["r"]), found.bic, paths, check.shift, ends.upper


def step(space):
    return sj.update(space, sj.predict(space, sj.Gaussian(np.ones(2), 1.0)), YS[0])


JOBS = {
    "gradient": lambda m, **o: jax.jit(jax.value_and_grad(likelihood(m, **o)))(PARAMS),
    "smoother": lambda m, **o: jax.grad(lambda p: sj.smooth(m, p, YS, **o).covs.sum())(PARAMS),
    "forecast": lambda m, **o: sj.forecast(m, PARAMS, YS, steps=2, **o).interval(),
}
ON_ONE_MODEL = {
    "hessian": lambda m: jax.hessian(likelihood(m))(PARAMS),
    "batch": lambda m: jax.jit(jax.vmap(likelihood(m), (None, 0)))(PARAMS, np.stack([YS] * 20)),
    "float32": lambda m: likelihood(m)(jax.tree.map(np.float32, PARAMS), np.float32(YS)),
    "rows": lambda m: [
        f(m, PARAMS, YS) for f in (sj.filter, sj.smooth_signal, sj.residuals, sj.diagnose)
    ],
    "draws": lambda m: [
        sj.simulate(KEY, m, PARAMS, 3),
        sj.sample_states(KEY, m, PARAMS, YS),
        sj.particle_log_likelihood(KEY, m, PARAMS, YS, particles=9, proposal="guided"),
    ],
    "steps": lambda m: [step(m(PARAMS)), sj.stationary(bent, 1.0, np.ones(2))],
    "gradients": lambda m: [
        sj.check_gradients(m, PARAMS, YS).sensitivity,
        sj.em_bound(m, PARAMS, PARAMS, YS),
    ],
    "fit": after_a_fit,
    "fit under jit": lambda m: jax.jit(lambda ys: (found := fit(m, ys)).aic + found.bic)(YS),
    "optax": lambda m: fit(m, optimizer=optax.lbfgs()).params,
    "em": lambda m: sj.em(m, PARAMS, YS, constraints=sj.positive, max_iterations=2).params,
}


def agree(job):
    with strictly():  # First, so that nothing has been traced already.
        found = job()
    close(*(jax.tree.map(np.nan_to_num, x) for x in (found, job())), 1e-12)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sample("plain-gradient", "counts-forecast")
def test_each_kind_of_model(name, job):
    rule = sj.rules.iterated(iterations=4) if name == "iterated" else sj.rules.symmetric(3)
    agree(lambda: JOBS[job](MODELS[name], rule=rule))


@pytest.mark.parametrize("job", ON_ONE_MODEL)
@pytest.mark.sample("steps", "float32")
def test_each_function(job):
    agree(lambda: ON_ONE_MODEL[job](space))


@pytest.mark.parametrize("name", sj.models.__all__)
def test_the_ready_made_models(name):
    model, inputs = getattr(sj.models, name), np.arange(3)
    agree(lambda: sj.simulate(None, model, {}, 3, inputs=inputs, noise=False))


def test_an_equation_may_be_linearised_at_a_reference():
    Q = sj.discretize(lambda x, u: -jnp.sin(x), [0.1, 0.2], 0.5, reference=[0, 1])[1]
    agree(lambda: Q(None))


def test_the_models_own_lines_stay_strict():
    with strictly():
        with pytest.raises(ValueError, match="rank_promotion"):
            likelihood(lambda p: space(p, lambda x, u: (jnp.eye(2) * x).sum(0)))(PARAMS)
        with pytest.raises(ValueError, match="dtype promotion"):
            likelihood(lambda p: equation(p, lambda x, u: x * jnp.arange(2)))(PARAMS)
