"""Data as users give them."""

import dataclasses
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import (
    NILE,
    close,
    pick,
)

import sigmajax as sj


@pytest.mark.parametrize(
    "ys",
    [
        [1, None, 3, 4],
        [[1.0], [np.nan], [3.0], [4.0]],
        pd.Series([1, pd.NA, 3, 4], dtype="Int64"),
        pd.DataFrame({"y": [1, pd.NA, 3, 4]}, dtype="Float64"),
        np.ma.array([1, 99, 3, 4], mask=[0, 1, 0, 0]),
        [1, pd.NA, 3, 4],
        [[entry] for entry in np.ma.masked_equal([1, 99, 3, 4], 99)],
        np.array([1, np.nan, 3, 4], ">f8"),
        pl.DataFrame({"y": [1, None, 3, 4]}),
    ],
    ids=lambda ys: type(ys).__name__,
)
def test_anything_array_like_is_data(ys):
    def model(p):
        return sj.StateSpace(
            lambda x, u: p["a"][0] * x + u, lambda x, u: x, 1, [2], 0, [[p["a"][1]]]
        )

    floats = sj.log_likelihood(
        model, {"a": np.array([1.0, 2.0])}, np.array([1, np.nan, 3, 4]), inputs=np.arange(4.0)
    )
    assert sj.log_likelihood(model, {"a": [1, 2]}, ys, inputs=[0, 1, 2, 3]) == floats
    assert (
        sj.log_likelihood(model, {"a": pd.Series([1, 2])}, ys, inputs=pd.Series(range(4))) == floats
    )


def test_integer_data_and_a_state_space_as_an_argument():
    system = sj.models.local_level({"q": 1469, "r": 15099, "m0": 0})
    expected = sj.log_likelihood(dataclasses.replace(system, Q=1469.0, m0=0.0), None, NILE)
    close(jax.jit(sj.log_likelihood)(system, None, NILE.astype(int)), expected, 1e-14)


YS, DAYS = np.array([1.0, 3.0, 2.0]), pd.date_range("2020-01-01", periods=3)
TABLE = {"a": [1.0, 2.0, 4.0], "k": [1, 0, 1]}


def driven(shift):
    return sj.StateSpace(lambda x, u: 0.5 * x + shift(u), lambda x, u: x, 1.0, 1.0, 0.0, 1.0)


def means(shift, inputs, ys=YS):
    return sj.filter(driven(shift), None, ys, inputs=inputs).means


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frames_row_is_read_by_name_by_position_or_as_an_array(frame):
    expected, plain = means(lambda u: u, np.array([4.0, 2.0, 7.0])), frame(TABLE)
    cluttered = frame(TABLE | {"note": list("xyz"), "when": DAYS.to_numpy()})
    for shift, inputs in [
        (lambda u: u["a"] + jnp.array([0.0, 3.0])[u["k"]], cluttered),
        (lambda u: u[0] + 3 * u.k, cluttered),
        (lambda u: jax.lax.dot(u, jnp.array([1.0, 3.0])), plain),
        (lambda u: np.array([2.0, 3.0]) @ u - u["a"], plain),
    ]:
        close(means(shift, inputs), expected)
    with pytest.raises(TypeError, match=r"inputs\['when'\], which holds dates.*timedelta64"):
        means(lambda u: 2 * u["when"], cluttered)
    with pytest.raises(KeyError, match="no column 'b'"):
        means(lambda u: u["b"], plain)


def test_future_columns_are_matched_by_name():
    past, system = pd.DataFrame(TABLE), driven(lambda u: u[0])

    def ahead(future):
        return sj.forecast(system, None, YS, inputs=past, steps=3, future_inputs=future).means

    close(ahead(past[["k", "a"]]), ahead(past.to_numpy()))
    with pytest.raises(ValueError, match=r"lacks the columns \['k'\]"):
        ahead(past[["a"]])


def test_an_index_in_another_order_is_aligned_or_named():
    dated, numbered = pd.Series(YS, DAYS), pd.Series(YS)
    close(means(lambda u: u, dated[::-1], dated), means(lambda u: u, YS))
    close(means(lambda u: u, dated.shift(1, "D"), dated), means(lambda u: u, YS))
    with pytest.raises(ValueError, match="index of inputs is in another order"):
        means(lambda u: u, numbered[::-1], numbered)


def test_narrow_integers_do_not_overflow():
    expected = means(lambda u: u, np.full(3, 230.0**2))
    for dtype in (np.uint8, np.int16):
        close(means(lambda u: u * u, np.full(3, 230, dtype)), expected)


def test_float32_warns_only_where_it_loses_what_matters():
    with jax.enable_x64(False):
        with pytest.warns(RuntimeWarning, match="rounds inputs.*jax_enable_x64"):
            means(lambda u: 0 * u, 1.7e9 + 10 * np.arange(3))
        with (
            pytest.warns(RuntimeWarning, match="not enough for x"),
            pytest.warns(RuntimeWarning, match="rounds ys.*jax_enable_x64"),
        ):
            means(lambda u: 0, None, 5.4e6 + YS / 10)
        with warnings.catch_warnings(action="error"):
            means(lambda u: u["a"], {"a": YS / 7, "unused": 1.7e9 + np.arange(3)}, 1e-9 * YS)
            means(lambda u: u, np.diff(0.1 * np.arange(101)), np.ones(100))


@pytest.mark.parametrize(
    "shift",
    [
        lambda u: u[3],
        lambda u: u[-3],
        lambda u: u[np.array([0, 2])].sum(),
    ],
)
def test_an_index_past_the_end_is_refused(shift):
    with pytest.raises(IndexError, match=r"index -?[23] on an array of size 2"):
        means(shift, np.ones((3, 2)))


@pytest.mark.thorough
def test_series_of_different_lengths():
    system, ys = driven(lambda u: u["a"]), [YS, YS[:2]]
    frames = [pd.DataFrame(TABLE), pd.DataFrame(TABLE)[["k", "a"]][:2]]
    alone = [{"ys": y, "inputs": u} for y, u in zip(ys, frames, strict=True)]
    total = sum(sj.log_likelihood(system, None, **each) for each in alone)
    close(sj.log_likelihood(system, None, ys, inputs=frames), total)
    close(jax.jit(lambda ys: sj.log_likelihood(system, None, ys, inputs=frames))(ys), total)
    smoothed = sj.smooth(system, None, ys, inputs={"a": [u["a"] for u in frames]}).means
    close(smoothed[1, :2], sj.smooth(system, None, **alone[1]).means)
    assert np.isnan(smoothed[1, 2]).all()
    ahead = sj.forecast(system, None, ys, inputs=frames, steps=3, future_inputs=[frames[0]] * 2)
    close(pick(ahead, 1), sj.forecast(system, None, **alone[1], steps=3, future_inputs=frames[0]))


def test_a_dataclass_or_a_series_as_parameters():
    @dataclasses.dataclass(frozen=True)
    class Params:
        q: float
        r: float
        size: int = 1

    @dataclasses.dataclass
    class Gain:
        matrix: np.ndarray

        def __call__(self, x, u):
            return self.matrix @ x

    def model(p):
        same = Gain(np.eye(getattr(p, "size", 1) if isinstance(p, Params) else 1))
        return sj.StateSpace(same, same, p.q, p.r, 0.0, 1e10)

    bounds = {"q": sj.positive, "r": sj.positive}
    for start in (Params(1000, 1000.0), pd.Series({"r": 1000.0, "q": 1000.0})):
        fit = sj.fit(model, start, NILE, constraints=bounds)
        close([fit.params.q, fit.standard_errors.r], [1469.18, 3145.5], 1e-4)
        assert "1469.18" in fit.summary()
        close(sj.log_likelihood(model, fit.params, NILE), fit.log_likelihood)
        close(fit.derived(lambda p: 2 * p.r).standard_error, 2 * fit.standard_errors.r)
    with pytest.raises(TypeError, match=r"params\['q'\] must hold real numbers"):
        sj.fit(sj.models.local_level, {"q": 1j}, NILE)


def test_a_simulation_without_noise_and_a_forecast_without_data():
    system = driven(lambda u: u)
    path = sj.simulate(None, system, None, 3, inputs=YS, initial_state=4.0, noise=False)
    chex.assert_trees_all_equal(path.observations[:, 0], np.array([3.0, 4.5, 4.25]))
    for nothing in (None, np.zeros(0)):
        ahead = sj.forecast(system, None, nothing, steps=2, future_inputs=YS[:2])
        close(
            [ahead.means[:, 0], ahead.covs[:, 0, 0]], [np.array([1, 3.5]), np.array([1.25, 1.3125])]
        )


@pytest.mark.parametrize(
    "shift",
    [
        lambda u: u.at[2].set(9)[0],
        lambda u: u.at[2].set(len("drop"))[0],
        lambda u: u.at[2].set(9, mode=jax.lax.GatherScatterMode.FILL_OR_DROP)[0],
        lambda u: jax.ops.segment_sum(u, np.array([0, 2]), 2)[0],
    ],
)
def test_a_write_past_the_end_is_named_however_it_is_spelt(shift):
    with pytest.warns(RuntimeWarning, match="writes at the index 2 of an array of size 2"):
        close(means(shift, np.ones((3, 2))), means(lambda u: u[0], np.ones((3, 2))))
    means(lambda u: u.at[2].set(9, mode="clip")[0], np.ones((3, 2)))


@pytest.mark.parametrize(
    ("shift", "inputs"),
    [
        (lambda u: jnp.arange(3.0)[u], [1, 3, 2]),
        (lambda u: jnp.arange(3.0)[u - 1].sum(), [[1, 1], [2, 4], [3, 3]]),
        (lambda u: jnp.arange(3.0)[u[1].astype(int)], pd.DataFrame({"a": YS / 7, "k": [0, 3, 1]})),
        (lambda u: jax.lax.scan(lambda c, _: (jnp.arange(3.0)[u], c), 0.0, length=2)[0], [0, 3, 0]),
    ],
)
def test_an_input_index_past_the_end_is_named(shift, inputs):
    with pytest.warns(RuntimeWarning, match="row 1 the inputs give the index 3 .* of size 3"):
        means(shift, inputs)


def test_columns_with_other_names_are_refused():
    past, pair = pd.DataFrame(TABLE), sj.StateSpace(*[lambda x, u: x] * 2, 1.0, 1.0, [0, 0], 1.0)
    other = past.set_axis(["K", "A"], axis=1)
    with pytest.raises(ValueError, match=r"future_inputs lacks the columns \['a'\]"):
        sj.forecast(driven(lambda u: u.a), None, YS, inputs=past, steps=3, future_inputs=other)
    with pytest.raises(ValueError, match=r"inputs\[1\] lacks the columns"):
        sj.filter(driven(lambda u: u.a), None, [YS, YS[:2]], inputs=[past, other[:2]])
    with pytest.raises(ValueError, match=r"ys must have the same columns.*series 1, \['K', 'A'\]"):
        sj.filter(pair, None, [past, other])
    close(sj.filter(pair, None, [past, past[["k", "a"]]]), sj.filter(pair, None, [past, past]))


@pytest.mark.parametrize("index", [DAYS, DAYS.to_period(), pd.Index(DAYS.date)])
def test_times_that_do_not_increase_are_named(index):
    dated = pd.Series(YS, index)
    with pytest.warns(RuntimeWarning, match="index of ys do not increase"):
        means(lambda u: 0, None, dated[::-1])
    with pytest.warns(RuntimeWarning, match="index of inputs do not increase"):
        means(lambda u: u, dated[::-1])
    means(lambda u: 0, None, dated.iloc[[0, 0, 1]])


def test_a_list_of_rows_stays_one_series():
    pair = sj.StateSpace(lambda x, u: x + u, lambda x, u: x, 1.0, 1.0, [0, 0], 1.0)
    rows = [pd.Series([1.0, 2.0], name="y"), pd.Series([4.0, 3.0], name="y")]
    as_list = sj.filter(pair, None, rows, inputs=np.eye(2))
    close(as_list, sj.filter(pair, None, np.array(rows), inputs=np.eye(2)))
    with pytest.raises(ValueError, match=r"Pooled series have shape \(B, T, 1\)"):
        means(lambda u: 0, None, [YS, YS])


def test_the_inputs_of_h_mark_padding_only_in_an_array_of_series():
    scaled = sj.StateSpace(lambda x, u: x, lambda x, u: u * x, 1.0, 1.0, 0.0, 1.0)
    ys, gains = np.array([[1.0], [np.nan]]), np.array([1.0, np.nan])
    assert np.diff(sj.filter(scaled, None, ys, inputs=gains).covs.ravel()) == pytest.approx(1)
    assert np.diff(
        sj.filter(scaled, None, ys[None], inputs=gains[None]).covs.ravel()
    ) == pytest.approx(0)
