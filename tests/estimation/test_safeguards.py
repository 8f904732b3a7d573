"""For each special case in the optimiser and the verdict, a fit that goes wrong without it."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from reference import NILE, close, fit_nile, random_cov

import sigmajax as sj
from sigmajax.estimation.convergence._verdict import Verdict
from sigmajax.estimation.fit._restarts import Outcome, Plan
from sigmajax.estimation.objective._objective import build_objective
from sigmajax.estimation.optimizers._loop import Point, Run, run_optimizer
from sigmajax.estimation.optimizers._newton_step import _maximize_in_box
from sigmajax.estimation.optimizers._scoring import Scoring

TIMES = np.array([0.3, 0.6, 1, 2, 3.5, 5, 7, 9, 12, 24])


def regression(curve, truth, rng, inputs, sd, constraints=sj.positive, decades=1.5):
    """A curve in noise, from a start in which each parameter is up to so many decades off."""

    def model(p):
        return sj.StateSpace(lambda x, u: x, lambda x, u: curve(p, u), 0, p["sd"] ** 2, 0, 0)

    ys = np.asarray(curve(truth, inputs)) + sd * rng.normal(size=len(inputs))
    truth = truth | {"sd": sd or 1.0}
    start = {k: v * 10 ** rng.uniform(-decades, decades) for k, v in truth.items()}
    return {"model": model, "params": start, "ys": ys, "inputs": inputs, "constraints": constraints}


def _absorbed(p, t):
    return p["size"] * (jnp.exp(-p["fall"] * t) - jnp.exp(-p["rise"] * t))


def absorption_in_logarithms(rng):
    def curve(p, t):
        return _absorbed({k: jnp.exp(v) for k, v in p.items()}, t)

    truth = {"size": 2.0, "fall": -2.4, "rise": 1.5}
    return regression(curve, truth, rng, TIMES, 0.3, {"sd": sj.positive}, 0.6)


def staircase(rng):
    def curve(p, t):
        return p["slope"] * t + jnp.floor(p["slope"] * t)

    return regression(curve, {"slope": 0.3}, rng, TIMES, 0.5, decades=0.5)


def exact_line(rng):
    def curve(p, t):
        return p["level"] + p["slope"] * t

    constraints = {"sd": sj.positive} if rng.random() < 0.5 else None
    return regression(curve, {"level": 0.1, "slope": 0.3}, rng, TIMES, 0, constraints)


def ripple(rng):
    size, frequency = 10 ** rng.uniform([-3, 1], [-1, 7])

    def curve(p, u):
        return p["mean"] + size * jnp.sin(frequency * p["mean"] + u)

    arguments = regression(curve, {"mean": 1.0}, rng, rng.uniform(0, 7, 50), 1.0, decades=0.3)
    return arguments | {"ys": 1 + rng.normal(size=50)}


def level(rng):
    """A random walk in noise, from a wild start. The variances may be left unconstrained."""
    ys = rng.normal(size=30) + rng.choice([0, 0.3]) * rng.normal(size=30).cumsum()
    constraints = sj.positive if rng.random() < 0.7 else None
    start = dict(zip("qr", 10 ** rng.uniform(-12, 12, 2), strict=True))
    return {"model": sj.models.local_level, "params": start, "ys": ys, "constraints": constraints}


def constant(rng):
    start = dict(zip("qr", 10 ** rng.uniform(-2, 2, 2), strict=True))
    ys = np.full(30, rng.uniform(-5, 5)) + rng.choice([0, 1e-16]) * rng.normal(size=30)
    return {"model": sj.models.local_level, "params": start, "ys": ys, "constraints": sj.positive}


def fitted(family, seed, **options):
    return sj.fit(**family(np.random.default_rng(seed)), **options)


@pytest.mark.parametrize("seed", [6, 9])
def test_a_parameter_that_runs_off_is_held_back_or_brought_back(seed):
    arguments = absorption_in_logarithms(np.random.default_rng(seed))
    from_truth = sj.fit(**arguments | {"params": {"size": 2, "fall": -2.4, "rise": 1.5, "sd": 0.3}})
    result = sj.fit(**arguments)
    assert result.status == sj.Status.CONVERGED
    close(result.log_likelihood, from_truth.log_likelihood, 1e-6)


@pytest.mark.parametrize(("family", "seed"), [(exact_line, 0), (exact_line, 1), (constant, 1)])
def test_rounding_error_does_not_pass_for_noise(family, seed):
    assert fitted(family, seed).status == sj.Status.UNBOUNDED


def test_a_wild_start_that_runs_out_of_iterations_is_not_called_unbounded():
    assert fit_nile({"q": 1e25, "r": 1e25}, max_iterations=20).status == sj.Status.MAX_ITERATIONS


@pytest.mark.parametrize("seed", [0, 4])
@pytest.mark.filterwarnings("ignore:.*in jumps")
def test_the_edge_of_a_jump_is_no_optimum(seed):
    assert fitted(staircase, seed).status == sj.Status.STALLED


def test_a_bumpy_climb_is_checked_even_without_standard_errors():
    with pytest.warns(RuntimeWarning, match="rough"):
        assert fitted(ripple, 11, information=None).status == sj.Status.ROUGH


def test_a_jagged_likelihood_is_called_rough():
    def chaos(p):
        return sj.StateSpace(lambda x, u: p * x * (1 - x), lambda x, u: x, 0.0, 0.01, 0.3, 0.0)

    ys = np.random.default_rng(0).uniform(size=150)
    with pytest.warns(RuntimeWarning, match="rough"):
        assert sj.fit(chaos, 3.8, ys).status == sj.Status.ROUGH


def test_a_variance_that_has_run_off_counts_as_unseen():
    assert fitted(level, 39, information=None).status == sj.Status.UNIDENTIFIED


def one_row(curve):
    return lambda p: sj.StateSpace(lambda x, u: x, lambda x, u: curve(p), 0.0, 1.0, 0.0, 0.0)


def measured_once(curve, y, start):
    """The fit of a curve to one row of unit variance."""
    return sj.fit(one_row(curve), start, np.atleast_2d(y))


def test_the_edge_of_a_plateau_has_no_standard_error():
    result = measured_once(jnp.exp, 0.2, -1.5)
    assert result.status == sj.Status.UNIDENTIFIED
    assert np.isnan(result.standard_errors)


def test_a_wall_within_a_standard_error_leaves_none():
    with pytest.warns(RuntimeWarning, match="rough"):
        result = measured_once(lambda p: p + 1e3 * jnp.maximum(p - 0.5, 0) ** 2, 0.0, -1.0)
    assert np.isnan(result.standard_errors)


def test_a_funnel_has_no_standard_error():
    with pytest.warns(RuntimeWarning, match="rough"):
        result = measured_once(lambda p: p + 12 * p**3, 0.0, -1.0)
    assert np.isnan(result.standard_errors)


def test_a_direction_that_only_the_observed_information_shows_to_be_flat():
    """Every point of a circle is as far from its centre."""

    def curve(p):
        return jnp.array([jnp.cos(p[0] + p[1]), jnp.sin(p[0] + p[1]), p[0]])

    result = measured_once(curve, [0.0, 0.0, 0.3], np.array([0.0, 1.0]))
    assert result.status == sj.Status.UNIDENTIFIED
    assert np.isnan(result.standard_errors[1])


def test_missing_the_usual_tolerance_by_rounding_is_no_fault():
    def model(p):
        return sj.StateSpace(lambda x, u: x, lambda x, u: x + 1e13, p["q"], p["r"], 0.0, 1e10)

    result = sj.fit(model, {"q": 1e3, "r": 1e3}, NILE + 1e13, constraints=sj.positive)
    assert result.status == sj.Status.CONVERGED
    close(result.params, fit_nile().params, 1e-2)


def test_a_profile_ends_where_the_model_fails_and_says_so():
    model = one_row(lambda p: p + 0 * jnp.sqrt(1 - p))
    ends = sj.profile(model, sj.fit(model, 0.5, [0.0]), [0.0])
    close([ends.lower, ends.upper], [-1.959964, 1.0], 1e-3)
    assert "may be wider" in ends.summary()


def test_a_profile_runs_along_a_kink():
    model, ys = one_row(lambda p: jnp.array([p[0], 0.3 + jnp.abs(p[1]), 3 * p[1]])), [[0, 0, 0]]
    ends = sj.profile(model, sj.fit(model, np.array([0.0, 0.1]), ys), ys)
    close([ends.lower[0], ends.upper[0]], [-1.959964, 1.959964], 1e-2)
    assert "may be wider, for params[0]" not in ends.summary()


def test_a_profile_does_not_stride_over_a_dip():
    """In the logarithm t the curve is shallow, but for a deep dip about t = 9.5."""

    def curve(t):
        return 0.4 * jnp.arcsinh(t) + 3 * jnp.exp(-((t - 9.5) ** 2) / 2)

    model = one_row(lambda p: curve(jnp.log(p)))
    ends = sj.profile(model, sj.fit(model, 1.1, [0.0], constraints=sj.positive), [0.0])
    close(np.log(ends.upper), scipy.optimize.brentq(lambda t: curve(t) - 1.959964, 0, 9.5), 1e-3)


def test_a_step_onto_a_plateau_is_taken_back():
    """From far down the curve, the first step lands where tanh no longer changes."""

    def evaluate(z):
        residual, slope = 100 * (0.99 - np.tanh(z)), 100 / np.cosh(z) ** 2
        return Point(z, -(residual @ residual) / 2, residual * slope, np.diag(slope**2))

    method, start = Scoring(evaluate, np.zeros_like, 1e-6, np.float64(1e-9)), np.array([-2.5])
    with np.errstate(all="ignore"):
        run = run_optimizer(method.step, method.init(start), Run.begin(start, 50))[1]
    close(run.last(), np.arctanh([0.99]), 1e-6)


def test_a_retry_holds_the_measurements_noise_if_there_is_no_other():
    model, start, ys, inputs, constraints = staircase(np.random.default_rng(0)).values()
    objective = build_objective(
        model, start, ys, inputs, sj.rules.taylor(), None, constraints=constraints
    )[0]
    with np.errstate(all="ignore"):
        z = objective.layout.to_free(objective.given)
        stalled = Outcome(
            z + 1, 0.0, Verdict.unchecked(objective.layout, z + 1, np.int32(sj.Status.STALLED))
        )
        plan = Plan.first(z).after(objective, stalled, stalled, can_hold=True)
    assert dict(zip(sorted(start), plan.held, strict=True)) == {"sd": True, "slope": False}


def test_the_step_is_the_best_within_its_box():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        A, g, reach = random_cov(rng, 5), rng.normal(size=5), rng.uniform(0.1, 2, 5)
        L = np.linalg.cholesky(A)
        best = scipy.optimize.lsq_linear(L.T, np.linalg.solve(L, g), (-reach, reach), "bvls")
        with np.errstate(all="ignore"):
            close(_maximize_in_box(A, g, -reach, reach)[0], best.x, 1e-8)


def test_an_optimum_at_a_kink_is_one_though_no_gradient_is_zero():
    """The lasso sets a small mean to zero."""
    ys = np.random.default_rng(0).normal(size=50)

    def model(mean):
        return sj.StateSpace(lambda x, u: x, lambda x, u: x + mean, 0.0, 1.0, 0.0, 0.0)

    fit = sj.fit(model, 1.0, ys - ys.mean() + 0.05, log_prior=lambda mean: -5 * jnp.abs(mean))
    assert fit.converged and abs(fit.params) < 1e-3


@pytest.mark.parametrize(
    ("variance", "start", "constraints"),
    [(jnp.exp, 4.0, None), (jnp.square, 7.0, None), (lambda x: x, 1e7, sj.positive)],
)
def test_a_bad_start_is_retried_however_the_noise_is_written(variance, start, constraints):
    def model(z):
        return sj.StateSpace(
            lambda x, u: 2 * jnp.sqrt(x), lambda x, u: x, variance(z), 1e3, 4.0, 0.0
        )

    ys = 4 + np.random.default_rng(0).normal(size=30)
    fit = sj.fit(model, start, ys, constraints=constraints, max_iterations=1, information=None)
    assert np.isfinite(fit.log_likelihood)
