"""Derivatives of an estimate, against closed forms and against fitting again."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import NILE, autoregression, close, compilations, differences

import sigmajax as sj

YS = np.random.default_rng(0).normal(2.0, 1.0, 20)
SUM, TIGHT = YS.sum(), {"tolerance": 1e-9}


def sample(p):
    """Independent draws of N(mean, r)."""
    return sj.StateSpace(lambda x, u: x, lambda x, u: p["mean"] + x, 0.0, p.get("r", 1.0), 0.0, 0.0)


def shrunk(strength, start=0.5, ys=YS, estimator=sj.fit, **options):
    """The estimate is SUM / (20 + strength)."""

    def log_prior(p):
        return -strength * p["mean"] ** 2 / 2

    return estimator(sample, {"mean": start}, ys, log_prior=log_prior, **options)


def estimate(*args, **options):
    return shrunk(*args, **options).params["mean"]


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.sample("eager-jacfwd", "eager-grad", "jit-grad")
def test_a_prior_from_any_start(mode, wrap):
    slopes = wrap(mode(estimate, (0, 1)))
    for start in 10.0, SUM / 25:
        in_strength, in_start = slopes(5.0, start)
        close(in_strength, -SUM / 25**2, 1e-7)
        assert in_start == 0


@pytest.mark.parametrize(
    "arrange",
    [
        lambda f: jax.vmap(jax.grad(f)),
        lambda f: jax.grad(lambda x: jax.vmap(f)(x).sum()),
        lambda f: jax.jit(jax.vmap(jax.grad(f))),
        lambda f: jax.vmap(jax.grad(jax.jit(f))),
        lambda f: jax.grad(lambda x: jax.lax.map(f, x).sum()),
    ],
    ids=["vmap of grad", "grad of vmap", "jit outside", "jit inside", "scan"],
)
@pytest.mark.sample("vmap of grad", "grad of vmap")
def test_transformations_nest_in_any_order(arrange):
    strengths = np.array([1.0, 5.0, 30.0])
    close(arrange(estimate)(strengths), -SUM / (20 + strengths) ** 2, 1e-7)


def test_higher_derivatives():
    close(jax.jacfwd(jax.jacfwd(estimate))(5.0), 2 * SUM / 25**3, 1e-7)
    curvature = jax.hessian(lambda strength: shrunk(strength).log_likelihood)(5.0)
    by_hand = jax.hessian(lambda strength: -((YS - SUM / (20 + strength)) ** 2).sum() / 2)(5.0)
    close(curvature, by_hand, 1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"information": None},
        {"information": "expected"},
        {"information": "robust"},
        {"optimizer": optax.lbfgs()},
        {"starts": 3},
        {"gradient": "sensitivity"},
    ],
    ids=lambda options: "-".join(map(str, *options.items()))[:20],
)
@pytest.mark.sample("information-None")
def test_the_way_to_the_top_does_not_matter(options):
    close(jax.grad(estimate)(5.0, **options), -SUM / 25**2, 1e-5)


def bent(gain):
    def model(p):
        def f(x, u):
            return p["a"] * jnp.sin(x) + gain * u + p["shift"]

        return sj.StateSpace(f, lambda x, u: x + 0.1 * x**3, p["q"], p["r"], 0.0, 1.0)

    return model


@pytest.mark.parametrize("way", ["forward", "reverse", "jit"])
@pytest.mark.sample("reverse")
def test_everything_at_once_against_refitting(way):
    """A ragged pool with gaps, inputs, a fixed entry, constraints, a prior and a closure."""
    rng, truth = np.random.default_rng(1), {"a": 0.7, "shift": 0.2, "q": 0.3, "r": 0.2}
    inputs = [rng.normal(size=rows) for rows in (60, 35)]
    pool = [
        np.array(sj.simulate(jax.random.key(len(u)), bent(0.5), truth, len(u), inputs=u)[1])
        for u in inputs
    ]
    pool[0][[0, 9, 59]] = np.nan
    of_ys, of_inputs = rng.normal(size=(60, 1)), rng.normal(size=35)

    def refit(t):
        fit = sj.fit(
            bent(0.5 + t[0]),
            truth | {"shift": 0.2 + t[1]},
            [pool[0] + t[2] * of_ys, pool[1]],
            inputs=[inputs[0], inputs[1] + t[3] * of_inputs],
            constraints={"a": sj.interval(-1, 2), "q": sj.positive, "r": sj.positive},
            fixed={"shift": True},
            log_prior=lambda p: -(3 + t[4]) * jnp.log(p["q"]) ** 2,
            **TIGHT,
        )
        return jnp.stack([*jax.tree.leaves(fit.params), fit.log_likelihood])

    ours = {"forward": jax.jacfwd, "reverse": jax.jacrev, "jit": lambda f: jax.jit(jax.jacrev(f))}
    expected = differences(refit, np.zeros(5), 1e-4).T
    np.testing.assert_allclose(ours[way](refit)(np.zeros(5)), expected, 1e-5, 1e-6)


def test_a_missing_entry_has_no_influence():
    ys = np.where(np.arange(20) % 5 == 0, np.nan, YS)
    close(jax.grad(estimate, 2)(5.0, 0.5, ys), np.isfinite(ys) / 21, 1e-7)


def test_an_entry_on_a_boundary_stays_there():
    def refit(ys):
        constraints = {"mean": sj.interval(-1, 1), "r": sj.positive}
        return sj.fit(sample, {"mean": 0.0, "r": 1.0}, ys, constraints=constraints, **TIGHT)

    assert refit(YS).status == sj.Status.BOUNDARY
    slopes = jax.jacrev(lambda ys: refit(ys).params)(YS)
    assert not slopes["mean"].any()
    close(slopes["r"], (YS - 1) / 10, 1e-6)


@pytest.mark.thorough
def test_a_covariance_of_low_rank_moves_along_its_boundary():
    ys = np.random.default_rng(3).normal(size=(30, 2)) @ np.array([[2.0, 1.0], [0.0, 0.4]])

    def model(Q):
        return sj.StateSpace(lambda x, u: 0 * x, lambda x, u: x, Q, 1.0, np.zeros(2), 1.0)

    def by_hand(ys):
        values, vectors = jnp.linalg.eigh(ys.T @ ys / len(ys))
        return (values[1] - 1) * jnp.outer(vectors[:, 1], vectors[:, 1])

    def refit(ys):
        return sj.fit(model, np.eye(2), ys, constraints=sj.covariance, **TIGHT).params

    close(refit(ys), by_hand(ys), 1e-6)
    close(jax.jacrev(refit)(ys), jax.jacrev(by_hand)(ys), 1e-5)


def _ridge(ys, **options):
    def model(p):
        return sample({"mean": p[0] + p[1]})

    return sj.fit(model, np.array([0.3, 0.6]), ys, **options).params[0]


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
@pytest.mark.parametrize(
    "improper",
    [
        _ridge,
        lambda ys: _ridge(ys, information=None),
        lambda ys: estimate(5.0, 0.5, ys, max_iterations=0),
    ],
    ids=["ridge", "unchecked ridge", "unfinished"],
)
def test_without_a_proper_maximum_it_is_nan(mode, improper):
    with pytest.warns(RuntimeWarning, match="no proper maximum"):
        assert np.isnan(mode(improper)(YS)).all()


def test_a_kink_is_no_proper_maximum():
    def lasso(ys):
        return sj.fit(sample, {"mean": 0.3}, ys, log_prior=lambda p: -40 * jnp.abs(p["mean"]))

    assert lasso(YS).converged
    with pytest.warns(RuntimeWarning, match="kink"):
        assert np.isnan(jax.grad(lambda ys: lasso(ys).params["mean"])(YS)).all()


def test_a_failed_member_leaves_the_others_untouched():
    batch = np.stack([YS, np.append(np.inf, YS[1:])])
    slopes = jax.jit(jax.vmap(jax.grad(estimate, 2), (None, None, 0)))(5.0, 0.5, batch)
    close(slopes[0], np.full(20, 1 / 25), 1e-7)
    assert np.isnan(slopes[1]).all()


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_every_other_field_is_right_or_nan(mode):
    def fields(ys):
        fit = sj.fit(sample, {"mean": 0.0, "r": 1.0}, ys, constraints={"r": sj.positive}, **TIGHT)
        derived = fit.derived(lambda p: p["mean"] ** 2)
        right = fit.aic, fit.bic, derived.value
        unknown = fit.standard_errors, fit.covariance, fit.history, derived.standard_error
        return right, unknown

    right, unknown = mode(fields)(YS)
    of_criteria = 2 * (YS - YS.mean()) / YS.var()
    close(right, (of_criteria, of_criteria, np.full(20, YS.mean() / 10)), 1e-6)
    assert all(np.isnan(x).all() for x in jax.tree.leaves(unknown))


@pytest.mark.parametrize("information", ["auto", None])
@pytest.mark.thorough
def test_many_parameters_need_no_hessian(information, monkeypatch):
    monkeypatch.setattr("sigmajax.estimation.objective._hessian.hessian", None)
    rng = np.random.default_rng(0)
    X, ys = rng.normal(size=(150, 45)) * np.geomspace(0.2, 5, 45), rng.normal(size=150)

    def model(b):
        return sj.StateSpace(lambda x, u: x, lambda x, u: x + u @ b, 0.0, 1.0, 0.0, 0.0)

    def ours(strength):
        options = {"log_prior": lambda b: -strength * b @ b / 2, "information": information}
        return sj.fit(model, np.zeros(45), ys, inputs=X, tolerance=1e-7, **options).params

    def by_hand(strength):
        return jnp.linalg.solve(X.T @ X + strength * np.eye(45), X.T @ ys)

    close(jax.jacfwd(ours)(3.0), jax.jacfwd(by_hand)(3.0), 1e-5)
    close(*(jax.grad(lambda s, f=f: f(s) @ X[0])(3.0) for f in (ours, by_hand)), 1e-5)


@pytest.mark.thorough
def test_a_model_that_allows_only_reverse_mode():
    @jax.custom_vjp
    def double(x):
        return 2 * x

    double.defvjp(lambda x: (double(x), None), lambda _, g: (2 * g,))

    def half(ys):
        return sj.fit(lambda p: sample({"mean": double(p)}), 0.5, ys).params

    close(jax.grad(half)(YS), np.full(20, 1 / 40), 1e-6)


@pytest.mark.thorough
def test_float32():
    with jax.enable_x64(False):
        slope = jax.grad(estimate)(5.0)
    assert slope.dtype == np.float32
    close(slope, -SUM / 25**2, 1e-3)


def test_em_on_a_linear_model_has_the_same():
    def variance(ys, estimator, **options):
        start, held = {"a": 0.8, "q": 1.0, "r": 1.0}, {"a": True, "r": True}
        options |= {"constraints": sj.positive, "fixed": held}
        return estimator(autoregression, start, ys, **options).params["q"]

    ys = (NILE[:40] - 1000) / 70
    expected = jax.grad(variance)(ys, sj.fit, **TIGHT)
    close(jax.grad(variance)(ys, sj.em, **TIGHT), expected, 1e-6)


def test_what_has_no_derivative_says_so_by_name():
    start, shared = {"a": 0.7, "shift": 0.2, "q": 0.3, "r": 0.2}, {"inputs": 0 * YS}
    options = shared | {"constraints": sj.positive, "max_iterations": 1, "information": None}
    calls = {
        "em cannot": lambda ys: sj.em(bent(0.0), start, ys, **options).params,
        '"fisher"': lambda ys: sj.fit(bent(0.0), start, ys, gradient="fisher", **options).params,
        "profile cannot": lambda ys: (
            sj.profile(sample, sj.fit(sample, {"mean": 0.0}, ys), ys).lower
        ),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=name):
            jax.jvp(call, (YS,), (YS,))


def test_a_fit_that_is_not_differentiated_compiles_nothing_more(monkeypatch):
    def loops():
        text = jax.jit(lambda strength: estimate(strength)).lower(5.0).as_text()
        return text.count("stablehlo.while")

    ours = loops()
    monkeypatch.setattr("sigmajax.estimation.fit._fit.with_derivatives", lambda *args: args[2])
    assert ours == loops() > 0


def test_a_loop_of_eager_derivatives_compiles_once():
    jax.grad(estimate)(5.0)
    with compilations() as names:
        close(jax.grad(estimate)(7.0), -SUM / 27**2, 1e-7)
    assert not names
