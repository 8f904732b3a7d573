"""Why a fit stopped, and which errors it gives."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    NILE,
    close,
    fit_nile,
)

import sigmajax as sj


def test_a_variance_whose_optimum_is_zero():
    ys = np.resize([1.0, -1.0], (100, 1))
    result = fit_nile(ys=ys)
    assert result.status.name == "BOUNDARY"
    assert result.iterations < 40
    assert np.isnan(result.standard_errors["q"])
    close(
        [result.params["r"], result.standard_errors["r"]],
        [100 / 99, 100 / 99 * np.sqrt(2 / 99)],
        1e-6,
    )
    assert "boundary of a constraint, where no standard error applies: q." in result.summary()


def test_an_unidentifiable_pair():
    def model(p):
        return sj.models.local_level({"q": p["<a>"] * p["b"], "r": p["r"]})

    result = sj.fit(model, {"<a>": 10, "b": 3, "r": 100}, NILE, constraints=sj.positive)
    assert result.status.name == "UNIDENTIFIED"
    assert np.isnan([result.standard_errors["<a>"], result.standard_errors["b"]]).all()
    close(result.standard_errors["r"], 3145.5, 1e-4)
    assert "Not identifiable from these data: <a>, b." in result.summary()
    assert "<td>&lt;a&gt;</td>" in result.summary()._repr_html_()


def test_a_start_without_a_likelihood():
    with pytest.warns(RuntimeWarning, match="row 3.*inf"):
        result = fit_nile(ys=np.where(np.arange(100)[:, None] == 3, np.inf, NILE))
    assert (result.status.name, result.iterations, result.log_likelihood) == (
        "BAD_START",
        0,
        -np.inf,
    )
    assert result.params == {"q": 1000, "r": 1000}
    assert np.isnan(result.standard_errors["q"])


def test_running_out_of_iterations():
    result = fit_nile(max_iterations=1, information="expected")
    assert (result.status.name, result.iterations, bool(result.converged)) == (
        "MAX_ITERATIONS",
        1,
        False,
    )
    assert np.isnan(list(result.standard_errors.values())).all()
    assert "Still away from the optimum: q, r." in result.summary()


def test_a_jump_in_the_likelihood_ends_the_fit_early():
    def model(mean):
        return sj.StateSpace(
            lambda x, u: x, lambda x, u: x + mean + jnp.where(mean > 1, 50, 0), 0.0, 1.0, 0.0, 0.0
        )

    result = sj.fit(model, 0.0, np.full(20, 2.0), information=None)
    assert result.status.name == "STALLED"
    assert result.iterations < 60
    assert result.params == pytest.approx(1, abs=1e-3)
