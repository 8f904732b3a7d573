"""From a fit to a report: criteria, tables and comparisons."""

import dataclasses
import functools
import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from reference import NILE, close, fit_nile, pick

import sigmajax as sj

nile = functools.cache(fit_nile)


def diffuse_level(p):
    return dataclasses.replace(sj.models.local_level(p), diffuse=(0,))


def test_the_criteria_are_those_of_statsmodels():
    theirs = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True).fit(disp=False)
    ours = sj.fit(diffuse_level, {"q": 1e3, "r": 1e4}, NILE, constraints=sj.positive)
    close([ours.aic, ours.bic], [theirs.aic, theirs.bic], 1e-6)
    close(jax.jit(lambda fit: (fit.aic, fit.bic))(ours), (ours.aic, ours.bic))
    text = sj.compare({"wide": nile(), "flat": ours})
    assert f"{ours.bic:.3f}" in text
    assert "In wide: P0 is far wider" in text
    assert "differ in their diffuse states" in text


def test_fits_with_other_diffuse_states_are_not_ranked_in_any_units():
    def table(unit):
        start, ys = {"q": 1e3 * unit**2, "r": 1e4 * unit**2}, unit * NILE
        known = lambda p: sj.models.local_level(p | {"m0": 1100 * unit, "P0": 0.0})  # noqa: E731
        fit = functools.partial(sj.fit, ys=ys, constraints=sj.positive)
        steady = fit(diffuse_level, start | {"q": 0.0}, fixed={"q": True})
        return sj.compare(
            {"known": fit(known, start), "steady": steady, "flat": fit(diffuse_level, start)}
        )

    small, large = table(1e-6), table(1e6)
    ranks = [
        [(row.split()[0], row.split()[-2]) for row in x.splitlines()[3:6]] for x in (small, large)
    ]
    assert ranks[0] == ranks[1]
    assert [ranks[0][0], ranks[0][2]] == [("flat", "0.000"), ("known", "-")]
    assert "cannot be ranked" in small.splitlines()[0]


def test_the_table_is_the_summary_as_numbers():
    fit = fit_nile(fixed={"q": True})
    frame, other = pd.DataFrame(fit.table(0.9)).set_index("parameter"), pl.DataFrame(fit.table(0.9))
    assert other.shape == (2, 6)
    assert frame["fixed"].tolist() == [True, False]
    assert frame.loc["q", ["lower", "upper"]].isna().all()
    r, error = fit.params["r"], fit.standard_errors["r"]
    expected = [r, error, *(r * np.exp(side * 1.6448536269514722 * error / r) for side in (-1, 1))]
    close(frame.loc["r"].tolist()[:4], expected)
    assert f"{frame.loc['r', 'upper']:.6g}" in fit.summary(0.9)
    assert np.isnan(fit_nile(information=None).table()["standard_error"]).all()


def test_a_batch_has_criteria_and_a_long_table_and_the_rest_is_refused_by_name():
    fits = jax.vmap(lambda ys: fit_nile(ys=ys))(np.stack([NILE, 2 * NILE]))
    close(fits.aic[0], nile().aic)
    assert pd.DataFrame(fits.table())["fit"].tolist() == [0, 0, 1, 1]
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda fit: fit.table())(nile())
    with pytest.raises(ValueError, match="For a batch"):
        sj.compare({"all": fits})
    with pytest.raises(TypeError, match="dict"):
        sj.compare([nile()])
    assert sj.compare({"eager": nile(), "member": pickle.loads(pickle.dumps(pick(fits, 0)))})


@pytest.mark.parametrize(
    "ys", [NILE[1:], NILE[::-1], -NILE, NILE + 1e-9 * np.eye(100)[7].reshape(NILE.shape)]
)
def test_fits_of_other_data_are_not_compared(ys):
    with pytest.raises(ValueError, match=r"same data.*'other' and 'nile'"):
        sj.compare({"nile": nile(), "other": fit_nile(ys=ys)})


def test_the_form_of_the_data_does_not_count():
    padded = pd.Series(np.append(NILE, [np.nan] * 3))
    assert "same 100 measurements" in sj.compare({"array": nile(), "padded": fit_nile(ys=padded)})
