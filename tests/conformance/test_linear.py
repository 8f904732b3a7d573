"""Every inference function against the dense joint Gaussian, on the problems of `linear_problems`.

Set SIGMAJAX_SEEDS to run the thorough sweep on more of them.
"""

import os

import jax
import numpy as np
import pytest
from linear_problems import AHEAD, ROWS, as_written, half_hidden, hidden, problem
from reference import exact, kalman_gradient, root_of

import sigmajax as sj

KEY, TOLERANCE = jax.random.key(0), 1e-10
"""Relative to the problem's own scale. The typical error is 1e-15."""

SYMMETRIC, ITERATED = sj.rules.symmetric(3), sj.rules.iterated(iterations=2)
ROOTS = sj.rules.square_root()


def same_moments(case, actual, expected, units=None):
    """Means and covariances, or several of the latter, in natural units."""
    units = case.a if units is None else units
    variance = max(np.abs(case.ahead.predicted[1]).max(), 1)
    size = np.abs(case.ahead.predicted[0]).max() + variance**0.5
    np.testing.assert_allclose(actual[0] / units, expected[0], 0, TOLERANCE * size)
    for cov, truth in zip(actual[1:], expected[1:], strict=True):
        np.testing.assert_allclose(cov / np.outer(units, units), truth, 0, TOLERANCE * variance)


def same_terms(case, actual, expected, rows=np.s_[:]):
    """Log densities, which gain the logarithms of the units."""
    shift = (~np.isnan(case.ys) @ np.log(case.b))[rows]
    actual = actual + (shift if np.ndim(actual) else shift.sum())
    np.testing.assert_allclose(actual, expected, 100 * TOLERANCE, 100 * TOLERANCE)


def call(function, case, model, rule, *leading, **options):
    return function(*leading, model, case.params, case.ys, inputs=case.inputs, rule=rule, **options)


def invertible(case, name):
    return np.linalg.eigvalsh(case.plain.params[name]).min() > 1e-6


def likelihood(case, model, rule):
    same_terms(case, call(sj.log_likelihood, case, model, rule), case.truth.log_likelihood)
    same_terms(case, call(sj.log_likelihood, case, model, rule, per_row=True), case.truth.terms)


def filtering(case, model, rule):
    result, truth = call(sj.filter, case, model, rule), case.truth
    same_moments(case, result[:2], truth.filtered)
    same_moments(case, result[2:4], truth.predicted)
    innovations = case.plain.ys - truth.measurement[0], truth.measurement[1]
    same_moments(case, result[4:6], innovations, case.b)


def smoothing(case, model, rule):
    result = call(sj.smooth, case, model, rule)
    same_moments(case, result[:3], case.truth.smoothed[:3])
    same_moments(case, result[3:5], case.truth.smoothed[3:])
    assert np.diagonal(result.covs, 0, 1, 2).min() >= 0


def forecasting(case, model, rule):
    result = call(sj.forecast, case, model, rule, steps=AHEAD, future_inputs=case.future_inputs)
    same_moments(case, result[:2], [x[ROWS:] for x in case.ahead.predicted])
    same_moments(case, result[2:], [x[ROWS:] for x in case.ahead.measurement], case.b)


def sampling(case, model, rule):
    """The draws are linear in their noise, so a regression gives their exact distribution."""
    n = len(case.a)
    samples = (ROWS + 2) * n + 20
    paths = np.asarray(call(sj.sample_states, case, model, rule, KEY, samples=samples))
    noise = np.hstack([*jax.random.normal(KEY, (ROWS + 1, samples, n)), np.ones((samples, 1))])
    *root, mean = np.linalg.lstsq(noise, (paths / case.a).reshape(samples, -1))[0]
    expected = case.truth.smoothed[0].ravel(), case.truth.joint
    same_moments(case, (mean, np.transpose(root) @ root), expected, np.ones(ROWS * n))


def diagnosing(case, model, rule):
    z = np.asarray(call(sj.diagnose, case, model, rule).standardized_innovations)
    np.testing.assert_allclose(z[~np.isnan(case.ys)], case.truth.standardized, 0, 100 * TOLERANCE)


def stepping(case, model, rule):
    space, rows = model(case.params), np.s_[:6]
    state, total = sj.Gaussian(space.m0, space.P0), 0
    if rule is ITERATED:  # It is refused, so its inner rule takes the steps.
        with pytest.raises(ValueError, match="whole series"):
            sj.predict(space, state, case.inputs[0], rule=rule)
        rule = rule.rule
    for y, u in zip(case.ys[rows], case.inputs[rows], strict=True):
        state, term = sj.update(space, sj.predict(space, state, u, rule=rule), y, u, rule=rule)
        total += term
    same_moments(case, state, [x[5] for x in case.truth.filtered])
    same_terms(case, total, case.truth.terms[rows].sum(), rows)


def guiding(case, model, rule):
    if invertible(case, "R"):
        options = {"particles": 4, "proposal": "guided"}
        value = call(sj.particle_log_likelihood, case, model, rule, KEY, **options)
        same_terms(case, value, case.truth.log_likelihood)


def same_gradient(case, gradient, names):
    expected = kalman_gradient(case.plain.params, case.plain.ys, case.plain.inputs)
    size = max(np.abs(x).max() for x in expected.values())
    for name in names:
        actual = gradient[name] * case.units[name]
        np.testing.assert_allclose(actual, expected[name], 0, 1e-6 * size, err_msg=name)


def differentiating(case, model, rule):
    """That for a singular covariance is the derivative from the side that is allowed.

    With sigma points the manual excludes it once some variance has all but died out.
    """
    variances = np.linalg.eigvalsh(case.truth.predicted[1])
    dies_out = ((variances > 1e-15 * variances[:, -1:]) & (variances < 1e-10)).any()
    excluded = (
        ["Q", "R"] if dies_out and rule != sj.rules.taylor() and model is not as_written else []
    )
    names = [name for name in case.params if name not in excluded or invertible(case, name)]
    for method in ["autodiff"] + ["sensitivity"] * (rule is not ITERATED):
        same_gradient(case, call(sj.score, case, model, rule, method=method), names)


def rescaled(model):
    """The model with a parameter that scales each covariance, which keeps it as singular."""

    def at(z):
        scales = dict(zip(("Q", "R", "P0"), z["scales"], strict=True))
        return model({k: jax.lax.stop_gradient(v) * scales.get(k, 1) for k, v in z["p"].items()})

    return at


def expecting(case, model, rule):
    """Fisher's identity, which is also the gradient of what EM maximises."""
    params = {"p": case.params, "scales": np.ones(3)}
    options = {"inputs": case.inputs, "rule": rule, "method": "fisher"}
    actual = sj.score(rescaled(model), params, case.ys, **options)["scales"]
    full = kalman_gradient(case.plain.params, case.plain.ys, case.plain.inputs)
    expected = [(full[name] * case.plain.params[name]).sum() for name in ("Q", "R", "P0")]
    np.testing.assert_allclose(actual, expected, 1e-6, 1e-6)


def differentiating_the_smoother(case, model, rule):
    """Along a change of every parameter that keeps the ranks, against central differences."""
    rng, p = np.random.default_rng(0), case.plain.params
    steps = {name: rng.normal(size=np.shape(value)) / 100 for name, value in p.items()}
    roots = {name: root_of(p[name]) for name in ("Q", "R", "P0")}

    def moved(t):
        turned = {name: root + t * steps[name] @ root for name, root in roots.items()}
        return {k: turned[k] @ turned[k].T if k in roots else p[k] + t * steps[k] for k in p}

    def smoothed(t):
        return sj.smooth(model, moved(t), case.plain.ys, inputs=case.plain.inputs, rule=rule)[:3]

    ends = (exact(moved(t), case.plain.ys, case.plain.inputs).smoothed for t in (1e-5, -1e-5))
    for actual, high, low in zip(jax.jvp(smoothed, (0.0,), (1.0,))[1], *ends, strict=False):
        expected = (high - low) / 2e-5
        np.testing.assert_allclose(actual, expected, 0, 1e-5 * (1 + np.abs(expected).max()))


VALUES = [likelihood, filtering, smoothing, forecasting, sampling, diagnosing, stepping, guiding]
DERIVATIVES = [differentiating, expecting, differentiating_the_smoother]


def sweep(check, model, rule, size, seeds):
    failures = []
    for seed in seeds:
        case = problem(seed, *size)
        try:
            check(case, model, rule)
        except (AssertionError, RuntimeWarning) as error:
            error.add_note(f"In problem({seed}, *{size}), which has: {', '.join(case.traits)}")
            failures.append(error)
    if failures:
        raise ExceptionGroup(f"{len(failures)} of {len(seeds)} problems", failures)


@pytest.mark.parametrize("check", VALUES + DERIVATIVES[:2])
@pytest.mark.parametrize("model", [hidden, as_written])
@pytest.mark.sample(
    *(f"hidden-{name}" for name in ("likelihood", "smoothing", "sampling", "differentiating")),
    *(f"as_written-{name}" for name in ("filtering", "smoothing")),
)
def test_a_sample(model, check):
    sweep(check, model, SYMMETRIC, (3, 2), range(12))


SETTINGS = {
    "as written": (as_written, SYMMETRIC, (4, 1)),
    "linear h": (half_hidden, SYMMETRIC, (3, 2)),
    "hidden": (hidden, SYMMETRIC, (4, 1)),
    "iterated": (hidden, ITERATED, (3, 2)),
    "gauss_hermite": (hidden, sj.rules.gauss_hermite(3), (2, 3)),
    "taylor": (hidden, sj.rules.taylor(), (3, 1)),
    "large": (hidden, SYMMETRIC, (9, 2)),
    "roots": (hidden, ROOTS, (3, 2)),
    "roots as written": (as_written, ROOTS, (4, 1)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("check", VALUES + DERIVATIVES)
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_sweep(setting, check):
    sweep(check, *SETTINGS[setting], range(12, int(os.environ.get("SIGMAJAX_SEEDS", 36))))
