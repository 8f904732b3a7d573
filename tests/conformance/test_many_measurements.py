"""Many entries with independent noise: the numbers of the dense filter, and no d x d matrix.

An R that is written as a matrix takes the dense filter, which the other tests hold to closed forms.
"""

import re
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import SEEN_LINEAR, agrees_with_exact, close, exact, random_linear

import sigmajax as sj
from sigmajax._system import densities, entrywise
from sigmajax.estimation.objective import _likelihood
from sigmajax.estimation.objective._objective import build_objective

D, T, KEY = 23, 6, jax.random.key(0)
RNG = np.random.default_rng(0)
PARAMS = {
    "C": RNG.normal(size=(D, 2)) / 2,
    "r": RNG.uniform(0.1, 0.4, D),
    "q": np.array([0.3, 0.2, 0.1]),
    "P0": np.array([0.5, 0.4, 0.3]),
}
YS = np.where(RNG.random((T, D)) < 0.15, np.nan, RNG.normal(size=(T, D)) / 2)
YS[3] = np.nan
COUNTS, INPUTS = np.round(4 * YS**2), RNG.uniform(0.5, 2, T)
A = np.array([[0.8, 0.0, 0.3], [0.0, 0.7, 0.0], [-0.2, 0.0, 0.6]])


def linear(p, shaped):
    """h does not read the last state."""
    f, h = lambda x, u: A @ x, lambda x, u: p["C"] @ x[:2] + 0.1
    return sj.StateSpace(f, h, p["q"], shaped(p["r"]), np.array([0.2, -0.4, 0.1]), p["P0"])


def bent(p, shaped):
    return replace(linear(p, shaped), h=lambda x, u: jnp.tanh(p["C"] @ x[:2]) + x[0] * x[1] / 5)


def changed(model, **parts):
    return lambda p, shaped: replace(
        model(p, shaped), **{name: part(p, shaped) for name, part in parts.items()}
    )


def of_state(p, shaped):
    return sj.noise.gaussian(lambda x, u: shaped(p["r"] * (1 + x[0] ** 2)))


EXACT = {"r": PARAMS["r"] * (np.arange(D) != 5)}
PRECISE = {"r": PARAMS["r"] * np.where(np.arange(D) == 7, 1e-11, 1)}
KNOWN = {"q": np.array([0.3, 0, 0.1]), "P0": np.array([0.5, 0, 0.3])}
ON_A_STATE = EXACT | {"C": np.where(np.arange(D)[:, None] == 5, [1.7, 0], PARAMS["C"])}
rules = sj.rules
CASES = {
    "linear": (linear, {}, rules.symmetric(3)),
    "bent": (bent, {}, rules.symmetric(3)),
    "taylor": (bent, {}, rules.taylor()),
    "gauss_hermite": (bent, {}, rules.gauss_hermite(3)),
    "more points than entries": (bent, {}, rules.gauss_hermite(5)),
    "negative weights": (bent, {}, rules.unscented(0.5, 0.0, 0.0)),
    "iterated": (bent, {}, rules.iterated(iterations=2)),
    "roots": (bent, {}, rules.square_root()),
    "linear roots": (linear, {}, rules.square_root()),
    "iterated roots": (bent, {}, rules.iterated(rules.square_root(), 2)),
    "scalar": (changed(bent, R=lambda p, s: s(p["r"][0])), {}, rules.symmetric(3)),
    "R(u)": (changed(linear, R=lambda p, s: lambda u: s(u * p["r"])), {}, rules.symmetric(3)),
    "R(x)": (changed(bent, R=of_state), {}, rules.symmetric(3)),
    "angles": (changed(bent, observation_angles=lambda *_: (0, 4)), {}, rules.symmetric(3)),
    "diffuse": (changed(linear, diffuse=lambda *_: (0, 1)), {}, rules.symmetric(3)),
    "diffuse and exact": (changed(linear, diffuse=lambda *_: (0,)), EXACT, rules.symmetric(3)),
    "exact": (linear, EXACT, rules.symmetric(3)),
    "exact on a state": (linear, ON_A_STATE, rules.symmetric(3)),
    "exact roots": (linear, ON_A_STATE, rules.square_root()),
    "bent and exact": (bent, EXACT, rules.symmetric(3)),
    "precise": (linear, PRECISE, rules.symmetric(3)),
    "known state": (linear, KNOWN, rules.symmetric(3)),
    "bent at a known state": (bent, KNOWN, rules.symmetric(3)),
    "gauss_hermite at a known state": (bent, KNOWN, rules.gauss_hermite(3)),
    "roots at a known state": (bent, KNOWN, rules.square_root()),
}


def both(case, job):
    """`job(model, params, options)` with R as it is written, and with R as a matrix."""
    model, changes, rule = CASES[case]
    return [
        jax.jit(
            lambda p, s=shaped: job(lambda p: model(p, s), p, {"inputs": INPUTS, "rule": rule})
        )(PARAMS | changes)
        for shaped in (lambda r: r, lambda r: r * np.eye(D))
    ]


def finite(tree):
    return jax.tree.map(lambda x: np.nan_to_num(np.asarray(x, float), posinf=-1), tree)


@pytest.mark.sample("bent", "exact on a state")
@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_and_its_gradient(case):
    def job(model, p, options):
        return jax.value_and_grad(lambda p: sj.log_likelihood(model, p, YS, **options))(p)

    close(*both(case, job))


@pytest.mark.sample("negative weights")
@pytest.mark.parametrize("case", CASES)
def test_the_states_and_the_residuals(case):
    def job(model, p, options):
        return [run(model, p, YS, **options) for run in (sj.filter, sj.smooth, sj.residuals)]

    close(*finite(both(case, job)))


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["bent", "exact on a state", "bent at a known state"])
def test_the_derivatives_of_the_smoother(case):
    def job(model, p, options):
        return jax.jvp(lambda p: sj.smooth(model, p, YS, **options)[:3], (p,), (PARAMS,))

    close(*both(case, job))


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["bent", "exact", "diffuse", "gauss_hermite at a known state"])
def test_the_sensitivity_equations(case):
    model, changes, rule = CASES[case]
    given = lambda p: model(p, lambda r: r), PARAMS | changes, YS
    close(*(sj.score(*given, rule=rule, method=m) for m in ("sensitivity", "autodiff")))


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["bent", "R(u)"])
def test_what_draws_or_takes_expectations(case):
    def job(model, p, options):
        given = model, p, YS
        return (
            sj.score(*given, method="fisher", **options),
            sj.sample_states(KEY, *given, samples=3, **options),
            sj.simulate(KEY, model, p, T, inputs=INPUTS),
            *(
                sj.particle_log_likelihood(KEY, *given, particles=20, proposal=name, **options)
                for name in ("bootstrap", "gaussian", "guided")
            ),
        )

    close(*both(case, job), 1e-8)


@pytest.mark.sample("0")
@pytest.mark.parametrize("seed", range(3))
def test_against_the_joint_gaussian(seed):
    """With a wide prior, and up to two exact entries."""
    params, ys = random_linear(seed, n=3, d=14, T=5, missing=0.2)
    variances = np.diagonal(params["R"]) * (np.arange(14) >= seed)
    params |= {"P0": 1e4 * params["P0"], "R": np.diag(variances)}
    agrees_with_exact(SEEN_LINEAR, params | {"R": variances}, ys, exact(params, ys), 1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("gradient", ["autodiff", "sensitivity"])
def test_a_fit_has_the_same_expected_information(gradient):
    def fit(shaped):
        def model(p):
            C, r = PARAMS["C"] * p[0] + 0.1 * p[1], PARAMS["r"] ** p[2]
            return bent(PARAMS | {"C": C, "r": r, "q": p[3]}, shaped)

        options = {"information": "expected", "gradient": gradient, "constraints": sj.positive}
        found = sj.fit(model, np.array([1, 1, 1, 0.2]), ys, **options)
        assert found.status == sj.Status.CONVERGED
        return found.params, found.covariance

    truth = PARAMS | {"C": PARAMS["C"] + 0.2}
    ys = sj.simulate(KEY, lambda p: bent(p, lambda r: r), truth, 40).observations
    close(fit(lambda r: r), fit(jnp.diag), 1e-6)


@pytest.mark.sample("diagonal")
@pytest.mark.parametrize("R", [np.ones(14), 1.0], ids=["diagonal", "scalar"])
def test_em_takes_each_regression_alone(R, monkeypatch):
    params, ys = random_linear(1, n=2, d=14, T=30, missing=0.2)
    free = np.arange(28).reshape(14, 2) != 1

    def steps():
        model = sj.LinearInParameters(lambda x, u: x, lambda x, u: x)
        options = {"fixed": {"H": ~free}, "max_iterations": 2, "information": None}
        return sj.em(model, params | {"R": R}, ys, **options).params

    found = steps()
    monkeypatch.setattr("sigmajax._problem.parts.FEW", 14)
    close(found, steps())


@pytest.mark.sample("bent")
@pytest.mark.parametrize(
    "case", ["linear", "bent", "negative weights", "iterated", "roots", "bent at a known state"]
)
def test_counts_are_the_same_by_way_of_the_factors(case, monkeypatch):
    model, changes, rule = CASES[case]

    def results():
        def counts(p):
            return model(p, lambda _: sj.noise.poisson())

        def job(p):
            value = partial(sj.log_likelihood, counts, ys=COUNTS, rule=rule)
            return jax.jvp(value, (p,), (PARAMS,)), sj.smooth(counts, p, COUNTS, rule=rule)[:3]

        return jax.jit(job)(PARAMS | changes)

    found = results()
    jax.clear_caches()
    monkeypatch.setattr(entrywise, "FEW", D)
    close(found, results(), 1e-8)


@pytest.mark.thorough
def test_a_long_tuple_of_noises_is_as_its_entries_taken_singly(monkeypatch):
    ys, wide = COUNTS[:, :12], sj.noise.student_t(4.0, 0.5)

    def model(p):
        noises = [(sj.noise.poisson(), r, wide)[j % 3] for j, r in enumerate(p["r"][:12])]
        return replace(linear(p, jnp.asarray), h=lambda x, u: p["C"][:12] @ x[:2], R=tuple(noises))

    def results():
        return sj.score(model, PARAMS, ys), sj.forecast(model, PARAMS, ys, steps=1).interval(0.9)

    found = results()
    jax.clear_caches()
    monkeypatch.setattr(densities, "FEW", 12)
    close(found, results())


def test_the_information_is_only_refused_for_the_memory_that_it_needs(monkeypatch):
    """An entry has a mean, and twice its R and its loadings on the two states that h reads."""

    def objective():
        model = partial(linear, shaped=jnp.asarray)
        return build_objective(model, PARAMS, YS, None, rules.symmetric(3), None)[0]

    monkeypatch.setattr(_likelihood, "MOST_NUMBERS", 1)
    found = objective()
    assert found.features == found.likelihood.ys.size * 7 * len(found.layout.free)


@pytest.mark.thorough
def test_a_wide_prior_costs_float32_no_digits():
    def run(dtype):
        def model(a):
            return replace(linear(PARAMS, jnp.asarray), f=lambda x, u: a * x, P0=1e12)

        value = partial(sj.log_likelihood, model, ys=YS.astype(dtype))
        return jax.jit(jax.value_and_grad(value))(dtype(0.9))

    with jax.enable_x64(False):
        single = run(np.float32)
    close(single, run(np.float64), 1e-4)


def test_more_exact_entries_than_states_have_no_density():
    params = PARAMS | {"r": PARAMS["r"] * (np.arange(D) > 4)}
    with pytest.warns(match="S is singular"):
        assert sj.log_likelihood(lambda p: linear(p, lambda r: r), params, YS) == -np.inf


JOBS = {
    "gradient": sj.score,
    "smooth": sj.smooth,
    "sensitivity": lambda *given, **options: sj.score(*given, method="sensitivity", **options),
    "fisher": lambda *given, **options: sj.score(*given, method="fisher", **options),
    "residuals": sj.residuals,
    "particles": lambda *given, **options: sj.particle_log_likelihood(
        KEY, *given, particles=7, proposal="guided", **options
    ),
}


@pytest.mark.sample("gradient-bent", "smooth-counts")
@pytest.mark.parametrize("case", ["bent", "roots", "R(x)", "counts"])
@pytest.mark.parametrize("job", JOBS)
def test_no_array_has_two_axes_of_measurements(job, case):
    model, _, rule = CASES["bent" if case == "counts" else case]
    shaped = (lambda _: sj.noise.poisson()) if case == "counts" else lambda r: r

    def run(q):
        return JOBS[job](lambda q: model(PARAMS | {"q": q}, shaped), q, COUNTS, rule=rule)

    shapes = re.findall(r"tensor<([\dx]+)x[fi]", jax.jit(run).lower(PARAMS["q"]).as_text())
    sizes = [[int(size) for size in shape.split("x")] for shape in set(shapes)]
    assert any(D in shape for shape in sizes)
    assert not [shape for shape in sizes if shape.count(D) > 1 or D * D in shape]
