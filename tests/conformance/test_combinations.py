"""Every cell of the manual's table of what goes together, against `scalar_model`.

A job sets the library's answer beside that of a truth. It must agree with the truth that has the
same features, and disagree with each that lacks one. So a feature that is ignored fails.
Roots change only the rounding, which `test_digits.py` looks at.
"""

import copy
import functools
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scalar_model import (
    DENSITY,
    DIFFUSE,
    FEATURES,
    IDENTITY,
    IN_F,
    ITERATED,
    LIMIT,
    LINEAR,
    POOLED,
    PROPORTIONAL,
    ROOTS,
    WEIGHTS,
    Truth,
    Z,
    data,
    gain,
    model_with,
    signal,
)
from scipy import linalg, optimize, special

import sigmajax as sj

KEY, START = jax.random.key(0), {"q": 0.5, "r": 0.4}
THETA = np.array([0.5, 0.4])


def manual():
    """From each row's title to what it says of each feature."""
    text = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
    lines = re.findall(r"^\|(.*)\|$", text.split("## What goes together")[1], re.MULTILINE)
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    return {title: dict(zip(header[1:], cells, strict=True)) for title, *cells in rows}


@functools.cache
class Setting:
    """The library's side. Its results are kept, to be set beside several truths."""

    def __init__(self, features):
        self.features, self.model, self.series = features, model_with(features), data(features)
        self.ys = [ys[:, None] for ys in self.series] if POOLED in features else self.series[0]
        rule = sj.rules.square_root() if ROOTS in features else sj.rules.symmetric(3)
        self.rule = sj.rules.iterated(rule, 30) if ITERATED in features else rule
        self.rows = np.s_[2 * (DIFFUSE in features) : len(self.series[-1])]
        """Of the last series. Before the first measurement, infinity is not a large number."""
        self.call = functools.cache(self._call)

    def _call(self, function, *, key=False, **more):
        return function(*[KEY] * key, self.model, START, self.ys, rule=self.rule, **more)

    def fit(self, information="observed"):
        return self.call(sj.fit, constraints=sj.positive, information=information)

    def last(self, *arrays):
        """The results for the last series."""
        return [np.squeeze(x[-1] if POOLED in self.features else x) for x in arrays]

    def by_row(self, *arrays):
        return [x[self.rows] for x in self.last(*arrays)]


class Answers:
    """The independent side, for a setting's data and for features that may be fewer."""

    def __init__(self, setting, features):
        self.features, self.series = features, setting.series[: 1 + (POOLED in features)]
        self.truth = self.at(THETA)
        self.last = self.truth.run(self.series[-1])

    def at(self, theta):
        return Truth(self.features, *theta)

    def terms(self, theta):
        return [self.at(theta).run(ys).terms for ys in self.series]

    def value(self, theta):
        return sum(map(sum, self.terms(theta)))

    def bound(self, previous):
        found = [self.at(previous).run(ys) for ys in self.series]
        return lambda theta: sum(self.at(theta).bound(x, self.at(previous)) for x in found)

    def information(self, theta):
        return -slopes(lambda theta: slopes(self.value, theta, 1e-3), theta, 1e-3)


def slopes(function, theta, step=1e-5):
    """Central differences, along a first axis."""
    steps = np.diag(step * theta)
    return np.array([(function(theta + h) - function(theta - h)) / (2 * h.sum()) for h in steps])


def vector(params):
    return np.array([params["q"], params["r"]])


def likelihood(s, t):
    return s.call(sj.log_likelihood), t.value(THETA)


def filtering(s, t):
    expected = *t.last.filtered[1:].T, t.last.m, t.last.P
    return s.by_row(*s.call(sj.filter)[:4]), [x[s.rows] for x in expected]


def smoothing(s, t):
    expected = *t.last.smoothed[1:].T, t.last.cross
    return s.by_row(*s.call(sj.smooth)[:3]), [x[s.rows] for x in expected]


def sampling(s, t):
    (paths,) = s.last(s.call(sj.sample_states, key=True, samples=200_000))
    paths, (m, P) = paths[:, 1 : s.rows.stop], t.last.smoothed[2 : s.rows.stop + 1].T
    return (paths.mean(0), paths.std(0)), (m, P**0.5)


def curve(s, t):
    m, P = t.last.smoothed[1:][s.rows].T
    value, H = np.vectorize(t.truth.line)(m, P)
    return s.by_row(*s.call(sj.smooth_signal)), (value, H**2 * P)


def _exact(t):
    return sum(t.truth.on_a_grid(ys)[0] for ys in t.series)


def particles(s, t):
    return s.call(
        sj.particle_log_likelihood, key=True, particles=50_000, proposal="guided"
    ), _exact(t)


def checking(s, t):
    """The particles' value in tenths, since its Monte Carlo error is about that."""
    check = s.call(sj.check_likelihood, key=True)
    exact = t.value(THETA) if LINEAR in t.features else _exact(t)
    actual = check.log_likelihood, check.particle_log_likelihood / 10
    return actual, (t.value(THETA), exact / 10)


def autodiff(s, t):
    return vector(s.call(sj.score)), slopes(t.value, THETA)


def sensitivity(s, t):
    return vector(s.call(sj.score, method="sensitivity")), slopes(t.value, THETA)


def fisher(s, t):
    return vector(s.call(sj.score, method="fisher")), slopes(t.bound(THETA), THETA)


def fitting(s, t):
    theta = vector(s.fit().params)
    errors = np.abs(np.diag(np.linalg.inv(t.information(theta)))) ** 0.5
    actual = s.fit().converged, 0, 0, *vector(s.fit().standard_errors)
    return actual, (True, *slopes(t.value, theta) * errors, *errors)


def informing(s, t):
    return s.call(sj.information, kind="observed") / 1e3, t.information(THETA) / 1e3


def influence(s, t):
    """The estimate's derivative in one measurement."""
    row, theta = np.eye(len(s.series[0]))[3], vector(s.fit().params)

    def estimate(change):
        moved = (
            [s.ys[0] + change * row[:, None], s.ys[1]]
            if POOLED in s.features
            else s.ys + change * row
        )
        return sj.fit(s.model, s.fit().params, moved, rule=s.rule, constraints=sj.positive).params

    def gradient(factor):
        moved = copy.copy(t)
        moved.series = [t.series[0] + (factor - 1) * row, *t.series[1:]]
        return slopes(moved.value, theta, 1e-3)

    expected = np.linalg.solve(t.information(theta), slopes(gradient, np.ones(1), 1e-3)[0])
    return vector(jax.jacfwd(estimate)(0.0)), expected


def planning(s, t):
    """The expected information's derivative, against differences of itself."""

    def matrix(theta):
        params = dict(zip(START, theta, strict=True))
        return sj.information(s.model, params, s.ys, rule=s.rule) / 1e3

    return np.moveaxis(jax.jacrev(matrix)(THETA), -1, 0), slopes(matrix, THETA)


def robust(s, t):
    """The manual's formula, in the logarithms of the parameters and on the axes of the errors."""
    fit, counts = s.fit("robust"), [np.isfinite(ys).sum() for ys in t.series]
    theta, axes = vector(fit.params), np.asarray(fit._verdict.root)

    def measured(step):
        """The terms of the measured rows. `slopes` takes its steps about 1."""
        terms = t.terms(theta * np.exp(axes @ (step - 1) / theta))
        rows = [x[~np.isnan(ys)] for x, ys in zip(terms, t.series, strict=True)]
        return np.array([np.pad(x, (0, 60 - len(x))) for x in rows])

    scores = slopes(measured, np.ones(2))
    mean = scores.sum((1, 2))[:, None] / sum(counts)
    scores = [scores[:, i, :count] - mean for i, count in enumerate(counts)]
    rho = sum((x[:, 1:] * x[:, :-1]).sum(1) for x in scores) / (np.hstack(scores) ** 2).sum(1)
    andrews = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * np.mean(counts)) ** (1 / 3)
    window = max(3, int(andrews.max()))  # The rule of thumb gives 3 for so few rows.
    B = sum(x @ linalg.toeplitz((1 - np.arange(len(x.T)) / window).clip(0)) @ x.T for x in scores)
    rows = -slopes(lambda step: slopes(measured, step, 1e-3), np.ones(2), 1e-3)
    parts = [of_matrix(np.abs, x) for x in rows.reshape(2, 2, -1, window).sum(-1).T]
    whole = of_matrix(np.sqrt, sum(parts))
    whitener = np.linalg.inv(whole)
    M = sum(np.linalg.matrix_power(whitener @ x @ whitener, 2) for x in parts)
    inflation, borrowed = (
        axes @ whole @ of_matrix(g, M) @ whitener
        for g in (lambda x: (x <= 0.3) * (1 - x) ** -1.5, lambda x: np.where(x <= 0.3, x**0.5, 1))
    )
    return fit._root() @ fit._root().T, inflation @ B @ inflation.T + borrowed @ borrowed.T


def of_matrix(function, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


def reporting(s, t):
    fit, unknowns = s.fit(), 2 + (DIFFUSE in t.features)
    assert f"{fit.aic:.3f}" in sj.compare({"only": fit})
    value, count = t.value(vector(fit.params)), sum(np.isfinite(ys).sum() for ys in t.series)
    return (fit.aic, fit.bic), unknowns * np.array([2, np.log(count)]) - 2 * value


def profiling(s, t):
    """At the upper end for r, the best q leaves the likelihood lower by 1.92."""
    r, top = sj.profile(s.model, s.fit(), s.ys, rule=s.rule).upper["r"], vector(s.fit().params)
    best = optimize.minimize_scalar(
        lambda q: -t.value([q, float(r)]), bounds=(1e-4, 5), options={"xatol": 1e-4}
    )
    return special.ndtri(0.975) ** 2 / 2, t.value(top) + best.fun


def maximising(s, t):
    """EM ends where the bound is level."""
    theta = vector(s.call(sj.em, constraints=sj.positive, max_iterations=3000).params)
    return np.zeros(2), theta * slopes(t.bound(theta), theta)


def closed_form(s, t):
    """One step. Other noise needs a model of one's own, and so a numerical step."""
    if set(s.features) <= {ITERATED, POOLED, ROOTS}:
        linear = sj.LinearInParameters(lambda x, u: x, lambda x, u: signal((), 0, x, jax.numpy))
        known = {"A": 0.8, "H": 1.0, "m0": 0.0, "P0": 1.0}
        start, fixed = known | {"Q": START["q"], "R": START["r"]}, dict.fromkeys(known, True)
        params = sj.em(linear, start, s.ys, rule=s.rule, fixed=fixed, max_iterations=1).params
        theta = np.array([params["Q"], params["R"]])
    else:
        theta = vector(s.call(sj.em, constraints=sj.positive, max_iterations=1).params)
    return np.zeros(2), theta * slopes(t.bound(THETA), theta)


def forecasting(s, t):
    found = t.truth.run(np.append(t.series[-1], [np.nan] * 2))
    ys = [t.truth.moments_of_y(found.mu[k] + found.S[k] ** 0.5 * Z, WEIGHTS) for k in (-2, -1)]
    return s.last(*s.call(sj.forecast, steps=2)), (found.m[-2:], found.P[-2:], *np.transpose(ys))


def backtesting(s, t):
    """Row 5 from the rows before 4."""
    found, ours = (
        t.truth.run([*t.series[-1][:4], np.nan, t.series[-1][5]]),
        s.call(sj.backtest, steps=2),
    )
    y = t.truth.moments_of_y(found.mu[-1] + found.S[-1] ** 0.5 * Z, WEIGHTS)
    actual = s.last(ours.means, ours.covs, ours.log_densities)
    return [x[4, 1] for x in actual], (*y, found.terms[-1])


def futures(s, t):
    """From the filter's last state on, by the model's own noise."""
    shared = {"steps": 2, "samples": 400_000}
    (ys,) = s.last(s.call(sj.sample_forecast, key=True, **shared).observations)
    drawn = sj.sample_forecast(KEY, s.model, s.fit(), s.ys, rule=s.rule, steps=2, samples=200)
    assert np.isfinite(drawn.observations).all()
    _, x, masses = t.truth.on_a_grid([np.nan] * 2, *t.last.filtered[-1])
    mean, variance = t.truth.moments_of_y(t.truth.h(x), masses)
    return (ys[:, 1].mean(), ys[:, 1].std()), (mean, variance**0.5)


def _inside(s, *columns):
    """The rows that are measured. One at the sensor's limit has a random residual."""
    ys = s.series[-1][s.rows]
    return [x[ys < (LIMIT if DENSITY in s.features else np.inf)] for x in columns]


def diagnosing(s, t):
    z = ((t.last.ys - t.last.mu) / np.sqrt(t.last.S + t.truth.r))[s.rows]
    return _inside(s, *s.by_row(s.call(sj.diagnose).standardized_innovations), z)


def residuals(s, t):
    """The process noise from how the later data move the prediction, and y from all the others."""
    found, (m, P) = t.last, t.last.smoothed[1:].T
    with np.errstate(invalid="ignore"):
        process = ((m - found.m) / np.sqrt(found.P - P))[s.rows]
        noise = found.ys - found.mu - found.H * (m - found.m)
        measurement = (noise / np.sqrt(t.truth.r - found.H**2 * P))[s.rows]
    ours = s.by_row(*s.call(sj.residuals))
    return np.hstack(_inside(s, *ours)), np.hstack(_inside(s, measurement, process))


def simulating(s, t):
    """The moments of the standardized steps, and the share of the y that are past the limit."""

    def draw(key):
        return sj.simulate(key, s.model, START, 200_000, initial_state=0.0)

    xs, ys = s.last(*(jax.vmap(draw)(KEY[None]) if POOLED in s.features else draw(KEY))[:2])
    truth = t.truth
    w = (xs[1:] - truth.a * xs[:-1] - truth.c) / (gain(t.features, xs[:-1]) * truth.v**0.5)
    past = special.ndtr((truth.h(xs) - LIMIT) / truth.r**0.5).mean()
    actual = w.mean(), w.std(), (ys >= LIMIT).mean(), (ys > LIMIT).mean()
    return actual, (0, 1, past, past * (DENSITY not in t.features))


def stepping(s, t):
    def step(y):
        space = s.model(START)
        predicted = sj.predict(space, sj.Gaussian(0.0, 1.0), rule=s.rule)
        return sj.update(space, predicted, y, rule=s.rule)

    state, term = jax.vmap(step)(np.array([0, LIMIT])) if POOLED in s.features else step(LIMIT)
    found = Truth(set(t.features) - {DIFFUSE}, *THETA).run([LIMIT])
    return s.last(*state, term), (*found.filtered[1], found.terms[0])


ROWS = [  # In the order of the manual.
    [likelihood, filtering, smoothing, curve, sampling, checking],
    [particles],
    [fitting, influence, robust, reporting, profiling, informing, planning, autodiff],
    [maximising, fisher],
    [sensitivity],
    [forecasting, futures, diagnosing, residuals],
    [backtesting],
    [simulating],
    [stepping],
    [closed_form],
]
TOLERANCES = {
    **dict.fromkeys(
        [fitting, influence, profiling, maximising, robust], 1e-3
    ),  # As far as optimisers go.
    **dict.fromkeys([sampling, futures, simulating, checking], 0.01),  # Five Monte Carlo errors.
    particles: 0.05,
}
NO_EFFECT = {
    particles: {ITERATED},
    planning: FEATURES,
    simulating: {ITERATED, POOLED, DIFFUSE},
    stepping: {POOLED, DIFFUSE},
    **{job: {ITERATED, DIFFUSE} for job in (futures, forecasting)},
}
"""By design, or because the last state has all but forgotten the start and the earlier rows."""


def distance(job, setting, features):
    actual, expected = (
        np.hstack(jax.tree.leaves(x)) for x in job(setting, Answers(setting, features))
    )
    return np.abs(actual - expected).max() / TOLERANCES.get(job, 2e-6)


def hold_to_the_truth(job, features):
    setting = Setting((*features, LINEAR) if DIFFUSE in features else features)
    assert distance(job, setting, setting.features) < 1
    if len(features) == 1 and features[0] not in {ROOTS, *NO_EFFECT.get(job, ())}:
        assert not distance(job, setting, setting.features[1:]) < 1


def cells():
    for jobs, says in zip(ROWS, manual().values(), strict=True):
        assert tuple(says) == FEATURES
        allowed = tuple(name for name in FEATURES[:-2] if says[name] != "refused")
        for job in jobs:
            for features in [*((name,) for name in FEATURES), allowed]:
                refused = says[features[0]] == "refused" and len(features) == 1
                quick = refused or (len(features) > 1 and job in (smoothing, sampling))
                label = f"{job.__name__}-{features[0] if len(features) == 1 else 'all'}"
                marks = () if quick else pytest.mark.thorough
                yield pytest.param(job, features, refused, marks=marks, id=label)


@pytest.mark.parametrize(("job", "features", "refused"), sorted(cells(), key=lambda x: x.values[1]))
def test_a_cell(job, features, refused):
    if refused:
        name = {ITERATED: "iterated", IN_F: "nonadditive", DIFFUSE: "diffuse"}[features[0]]
        with pytest.raises(ValueError, match=name):
            hold_to_the_truth(job, features)
    else:
        hold_to_the_truth(job, features)


@pytest.mark.thorough
@pytest.mark.parametrize("job", [smoothing, autodiff, residuals])
@pytest.mark.parametrize("others", [FEATURES[:4], (ITERATED, IN_F, POOLED), (DIFFUSE,)], ids=len)
def test_roots_with_the_other_features(job, others):
    hold_to_the_truth(job, (*others, ROOTS))


@pytest.mark.thorough
@pytest.mark.parametrize("job", [likelihood, smoothing, curve, fitting, sensitivity, particles])
@pytest.mark.parametrize("kind", [PROPORTIONAL, IDENTITY])
def test_the_kinds_of_density_that_need_a_quadrature(job, kind):
    hold_to_the_truth(job, (kind,))


@pytest.mark.parametrize("job", [maximising, fisher])
def test_the_identity_link_has_no_em_bound(job):
    with pytest.raises(ValueError, match='link="identity"'):
        hold_to_the_truth(job, (IDENTITY,))
