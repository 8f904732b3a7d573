"""The information at given parameters, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from reference import (
    NILE,
    SEEN_LINEAR,
    bendy,
    bendy_case,
    close,
    differences,
    exact,
    fit_nile,
    random_linear,
)

import sigmajax as sj

KINDS = "expected", "observed"


def decay(p):
    """A regression on time, with no state to speak of."""

    def h(x, t):
        return x + p["dose"] * jnp.exp(-p["rate"] * t)

    return sj.StateSpace(lambda x, u: x, h, 0.0, p["r"], 0.0, 0.0)


def test_a_plan_needs_no_data_and_has_a_gradient():
    params, times = {"dose": 10.0, "r": 0.3, "rate": 0.4}, np.array([0.5, 2.0, 3.0, 8.0])

    def by_hand(times):
        J = jnp.exp(-0.4 * times) * jnp.stack([1 + 0 * times, 0 * times, -10 * times])
        return J @ J.T / 0.3 + np.diag([0, 4 / 0.3**2 / 2, 0])

    def ours(times):
        return sj.information(decay, params, np.zeros(4), inputs=times)

    close(ours(times), by_hand(times))
    for mode in jax.jacfwd, jax.jacrev:
        close(mode(ours)(times), jax.jacfwd(by_hand)(times))
    close(jax.jit(jax.vmap(ours))(np.stack([times, 2 * times]))[1], by_hand(2 * times))


def test_both_kinds_against_the_joint_gaussian():
    params, ys = random_linear(0, n=2, d=2, T=8, missing=0.2)
    direction = {k: np.random.default_rng(1).normal(size=x.shape) for k, x in params.items()}

    def at(z):
        moved = {k: x + z[0] * direction[k] for k, x in params.items() if k in ("A", "H", "m0")}
        return params | moved | {"Q": z[1] * params["Q"], "R": z[2] * params["R"]}

    z, expected = np.array([0.0, 1.0, 1.0]), 0
    covs = exact(params, ys).measurement[1]
    dmeans, dcovs = (differences(lambda z, i=i: exact(at(z), ys).measurement[i], z) for i in (0, 1))
    for k, seen in enumerate(~np.isnan(ys)):
        inverse = np.linalg.inv(covs[k][seen][:, seen])
        dm, dS = dmeans[:, k, seen], inverse @ dcovs[:, k][:, seen][:, :, seen]
        expected += dm @ inverse @ dm.T + np.einsum("iab,jba->ij", dS, dS) / 2

    def gradient(z):
        return differences(lambda z: exact(at(z), ys).log_likelihood, z, 1e-4)

    def model(z):
        return SEEN_LINEAR(at(z))

    close(sj.information(model, z, ys), expected, 1e-8)
    close(sj.information(model, z, ys, kind="observed"), -differences(gradient, z, 1e-4), 1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_its_inverse_is_the_covariance_of_a_fit(kind):
    fit = fit_nile(information=kind)
    matrix = sj.information(sj.models.local_level, fit.params, NILE, kind=kind)
    close(np.linalg.inv(matrix), fit.covariance, 1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sample("expected")
def test_derivatives_in_the_parameters_the_data_and_the_inputs(kind):
    """The weights of the expected information move too."""
    z, ys, inputs = bendy_case(0, T=8)
    (vector, unravel), rng = ravel_pytree((z, ys, inputs)), np.random.default_rng(0)
    weights, directions = rng.normal(size=(3, 3)), 0.02 * rng.normal(size=(len(vector), 3))

    def total(t):
        z, ys, inputs = unravel(vector + directions @ t)

        def model(some):
            return bendy(z.at[np.array([0, 3, 4])].set(some))

        matrix = sj.information(model, z[np.array([0, 3, 4])], ys, inputs=inputs, kind=kind)
        return (weights * matrix).sum()

    close(jax.grad(total)(np.zeros(3)), differences(total, np.zeros(3)), 1e-6)


def test_a_plan_with_a_diffuse_start():
    def model(q):
        return sj.StateSpace(lambda x, u: x, lambda x, u: x, lambda u: q * u, 1, 0, 0, diffuse=(0,))

    def told(z):
        return sj.information(model, z[0], np.arange(5.0), inputs=z[1:])[0, 0]

    z = np.array([0.3, 1, 2, 1, 0.5, 1])
    close(jax.grad(told)(z), differences(told, z), 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_counts_in_a_pool(kind):
    """With the log link both kinds are the sum of the means times u u'."""

    def model(b):
        return sj.StateSpace(lambda x, u: x, lambda x, u: x + u @ b, 0, sj.noise.poisson(), 0, 0)

    rng, b = np.random.default_rng(0), np.array([0.5, -0.3])
    inputs, ys = rng.normal(size=(2, 9, 2)), rng.poisson(2, (2, 9, 1))
    expected = np.einsum("sk,ski,skj->ij", np.exp(inputs @ b), inputs, inputs)
    close(sj.information(model, b, ys, inputs=inputs, kind=kind), expected, 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_failure_is_nan_with_its_cause(kind):
    with pytest.warns(RuntimeWarning, match="R"):
        matrix = sj.information(sj.models.local_level, {"q": 1.0, "r": -5e10}, NILE, kind=kind)
    assert matrix.shape == (2, 2)
    assert np.isnan(matrix).all()


def test_a_wrong_kind_is_refused():
    with pytest.raises(ValueError, match=r"kind.*expected.*observed.*robust"):
        sj.information(sj.models.local_level, {"q": 1.0}, NILE, kind="robust")
