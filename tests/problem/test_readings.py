"""Arguments that could be read in two ways are read by their type, or refused."""

import datetime
import decimal
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import close

import sigmajax as sj

OF_ARRAYS = [name for name in dir(jax.Array) if not name.startswith("_")] + ["val", "aval"]
DAYS = pd.date_range("2020-01-01", periods=3)


def shifted(shift):
    return sj.StateSpace(lambda x, u: x + shift(u), lambda x, u: x, 0.0, 1.0, 0.0, 0.0)


def first_state(model, params=None, inputs=None):
    return sj.simulate(None, model, params, 1, inputs=inputs, noise=False).states[0, 0]


def test_a_name_comes_before_any_attribute_of_an_array():
    for name in [*OF_ARRAYS, "values", "items", "keys"]:
        read, entries = lambda x, name=name: getattr(x, name), {"other": 5.0, name: 7.0}
        assert first_state(shifted(read), inputs=pd.DataFrame([entries])) == 7, name
        model = lambda p, read=read: shifted(lambda u: read(p))  # noqa: E731
        assert first_state(model, pd.Series(entries)) == 7, name


@pytest.mark.parametrize("name", ["T", "size", "shape", "mean"])
def test_such_a_name_does_not_keep_a_row_or_a_series_from_being_an_array(name):
    entries, weights = {"other": 5.0, name: 7.0}, np.array([1.0, 10.0])
    frame = pl.DataFrame([entries])
    assert first_state(shifted(lambda u: jax.lax.dot(u, weights)), inputs=frame) == 75
    assert first_state(lambda p: shifted(lambda u: p[1] + p.sum()), pd.Series(entries)) == 19
    by_name = shifted(lambda u: getattr(u, name) + u @ weights)
    assert jax.jit(lambda: first_state(by_name, inputs=frame))() == 82


def test_both_at_once_is_refused():
    entries = {"other": 5.0, "size": 7.0}
    with pytest.raises(TypeError, match=r"inputs has an entry named 'size'.*ambiguous"):
        first_state(shifted(lambda u: jax.lax.dot(u, u) + u.size), inputs=pd.DataFrame([entries]))
    with pytest.raises(TypeError, match=r"params has an entry named 'size'.*ambiguous"):
        first_state(lambda p: shifted(lambda u: p[0] + p.size), pd.Series(entries))
    with pytest.raises(TypeError, match=r"params has an entry named 'size'.*ambiguous"):
        model = lambda p: shifted(lambda u: p[0])  # noqa: E731
        sj.fit(model, pd.Series(entries), [1.0], log_prior=lambda p: -(p.size**2.0))


def test_a_fit_of_such_names_keeps_them_and_a_series_of_flags_goes_by_label():
    start, ys = pd.Series({"size": 1.0, "items": 2.0}), np.array([[5.0]])
    fit = sj.fit(lambda p: shifted(lambda u: p.size + p.items), start, ys, fixed={"items": True})
    stored = pickle.loads(pickle.dumps(fit)).params
    close([stored.size, stored.items], [3.0, 2.0], 1e-6)
    flags = pd.Series({"items": True, "size": False})
    fit = sj.fit(lambda p: shifted(lambda u: p.sum()), start, ys, fixed=flags)
    close(fit.params, np.array([3.0, 2.0]), 1e-6)


@pytest.mark.parametrize("name", ["state_angles", "observation_angles", "diffuse"])
@pytest.mark.parametrize(
    "mask", [(False, True), [0, True], np.array([False, True]), pd.Series([True]), {0: False}]
)
def test_a_mask_is_not_taken_for_indices(name, mask):
    with pytest.raises(TypeError, match=f"{name} must .* indices"):
        sj.StateSpace(None, None, 1, 1, [0, 0], 1, **{name: mask})
    if name != "diffuse":
        with pytest.raises(TypeError, match=f"{name} must .* indices"):
            sj.LinearInParameters(None, None, **{name: mask})


DIGITS = ["10", "20", None]
NOT_NUMBERS = {
    "pandas text": (pd.Series(DIGITS), "text"),
    "pandas objects": (pd.Series([10.0, "20", None], dtype=object), "text"),
    "pandas category": (pd.Series(pd.Categorical(DIGITS)), "text"),
    "pandas zoned": (pd.Series(DAYS.tz_localize("UTC")), "dates"),
    "pandas periods": (pd.Series(DAYS.to_period()), "dates"),
    "pandas category of dates": (pd.Series(pd.Categorical(DAYS)), "dates"),
    "NumPy spans as objects": (pd.Series([np.timedelta64(1, "D")] * 3, dtype=object), "time spans"),
    "polars text": (pl.Series(DIGITS), "text"),
    "polars category": (pl.Series(DIGITS, dtype=pl.Categorical), "text"),
    "polars enum": (pl.Series(DIGITS, dtype=pl.Enum(DIGITS[:2])), "text"),
    "polars dates": (pl.Series([datetime.date(2020, 1, 1), None, None]), "dates"),
    "polars spans": (pl.Series([datetime.timedelta(1)] * 3), "time spans"),
}


@pytest.mark.parametrize(("column", "kind"), NOT_NUMBERS.values(), ids=NOT_NUMBERS)
def test_a_column_is_judged_by_its_declared_type(column, kind):
    library = pd if isinstance(column, pd.Series) else pl
    frame, ys = library.DataFrame({"a": [1.0, 2.0, 3.0], "dose": column}), np.ones(3)
    for shift in lambda u: u["dose"] == "20", lambda u: 1 if u.dose else 0, lambda u: u.sum():
        with pytest.raises(TypeError, match=rf"inputs\['dose'\], which holds {kind}.* in row \d"):
            sj.log_likelihood(shifted(shift), None, ys, inputs=frame)
    expected = sj.log_likelihood(shifted(lambda u: u), None, ys, inputs=[1.0, 2.0, 3.0])
    close(sj.log_likelihood(shifted(lambda u: u.a), None, ys, inputs=frame), expected)
    pair = sj.StateSpace(lambda x, u: x, lambda x, u: x, 1.0, 1.0, [0, 0], 1.0)
    for data in frame, [frame, frame], [frame[:2], frame], frame["dose"]:
        with pytest.raises(TypeError, match=rf"ys.* got {kind}.* in row \d, column 'dose'"):
            sj.log_likelihood(pair, None, data)


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(pd.Categorical([10, 20, 10])),
        pd.Series([10, 20.0, decimal.Decimal(10)], dtype=object),
        pl.Series([10, 20, 10], dtype=pl.Decimal(5, 1)),
    ],
)
def test_numbers_of_any_declared_type_are_numbers(column):
    model, plain = shifted(lambda u: u == 20), np.array([10.0, 20.0, 10.0])
    expected = sj.log_likelihood(model, None, plain, inputs=plain)
    close(sj.log_likelihood(model, None, column, inputs=column), expected)


def test_an_error_about_a_cell_names_its_row_and_column():
    pair = sj.StateSpace(lambda x, u: x + u, lambda x, u: x, 1.0, 1.0, [0, 0], 1.0)
    ones = np.ones((3, 2))
    with pytest.raises(TypeError, match="'n/a' in row 2, column 'b'"):
        sj.filter(pair, None, pd.DataFrame({"a": 1.0, "b": ["1", "2", "n/a"]}), inputs=ones)
    with pytest.raises(TypeError, match="'3' in row 1, column 0"):
        sj.filter(pair, None, [[1, 2], ["3", 4], [5, 6]], inputs=ones)
    with pytest.raises(ValueError, match="NaN in row 1, column 0"):
        sj.forecast(pair, None, ones, inputs=ones, steps=2, future_inputs=[[1, 1], [np.nan, 1]])
    with pytest.warns(RuntimeWarning, match="row 2, column 1, .* ys holds inf"):
        sj.filter(pair, None, [[1, 2], [3, 4], [5, np.inf]], inputs=ones)
    counts = sj.StateSpace(lambda x, u: x, lambda x, u: x, 1.0, sj.noise.poisson(), [0, 0], 1.0)
    with pytest.warns(RuntimeWarning, match="row 1, column 1, .* cannot occur"):
        sj.filter(counts, None, [[1, 2], [3, 0.5]])


def test_text_in_one_series_or_in_the_future_matters_only_if_it_is_read():
    numbers, ys = pd.DataFrame({"a": [1.0, 2.0], "b": [1, 2]}), [np.ones((2, 1))] * 2
    text, reads_a, reads_b = (
        numbers.assign(b=["1", "2"]),
        *map(shifted, (lambda u: u.a, lambda u: u.b)),
    )
    for inputs in [numbers, text], [text, numbers]:
        expected = sj.log_likelihood(reads_a, None, ys, inputs=[numbers] * 2)
        close(sj.log_likelihood(reads_a, None, ys, inputs=inputs), expected)
        with pytest.raises(TypeError, match=r"inputs\[\d\]\['b'\], which holds text"):
            sj.log_likelihood(reads_b, None, ys, inputs=inputs)
    ahead = {"inputs": numbers, "steps": 2, "future_inputs": text}
    close(sj.forecast(reads_a, None, ys[0], **ahead).means[:, 0], np.array([4.0, 6.0]))
    with pytest.raises(TypeError, match=r"future_inputs\['b'\], which holds text"):
        sj.forecast(reads_b, None, ys[0], **ahead)


@pytest.mark.parametrize("form", [np.asarray, lambda y: y[:, None], pd.Series, pl.DataFrame])
def test_a_list_of_series_counts_for_the_precision(form):
    y, params = 1e8 + np.random.default_rng(0).normal(size=20), np.float32([0.5, 1.0])
    model = lambda p: sj.StateSpace(lambda x, u: x, lambda x, u: x, p[0], p[1], 1e8, 1.0)  # noqa: E731
    expected = sum(sj.log_likelihood(model, params, part) for part in (y[:12], y[12:]))
    close(sj.log_likelihood(model, params, [form(y[:12]), form(y[12:])]), expected, 1e-12)
    narrow = [form(np.float32(part)) for part in (y[:12], y[12:])]
    with pytest.warns(RuntimeWarning, match="float32 is not enough"):
        assert sj.log_likelihood(model, params, narrow).dtype == jnp.float32


def test_a_multiindex_beside_a_flat_one_goes_by_position():
    panel = pd.Series([0.0, 1, 3], pd.MultiIndex.from_product([["a"], range(3)]))
    model, flat = shifted(lambda u: u), pd.Series([2.0, 0, 1])
    for ys, inputs in (panel, flat), (flat, panel):
        expected = sj.log_likelihood(model, None, ys.to_numpy(), inputs=inputs.to_numpy())
        close(sj.log_likelihood(model, None, ys, inputs=inputs), expected)


def test_a_count_past_the_stated_size_is_refused_at_once():
    level, key, ys = sj.models.local_level, jax.random.key(0), np.ones(3)
    for name, call in [
        ("samples", lambda n: sj.sample_states(key, level, {}, ys, samples=n)),
        ("samples", lambda n: sj.sample_forecast(key, level, {}, ys, steps=2, samples=n)),
        ("particles", lambda n: sj.particle_log_likelihood(key, level, {}, ys, particles=n)),
        ("steps", lambda n: sj.simulate(key, level, {}, n)),
        ("steps", lambda n: sj.forecast(level, {}, ys, steps=n)),
        ("steps", lambda n: sj.forecast(level, {}, None, steps=n)),
        ("max_iterations", lambda n: sj.fit(level, {"q": 1.0}, ys, max_iterations=n)),
        ("max_iterations", lambda n: sj.em(level, {"q": 1.0}, ys, max_iterations=n)),
        ("starts", lambda n: sj.fit(level, {"q": 1.0}, ys, starts=n)),
    ]:
        with pytest.raises(ValueError, match=f"{name}=1,000,000,000 needs .* the limit is 1e"):
            call(10**9)


def test_the_levels_of_a_multiindex_may_be_swapped_and_columns_named_by_tuples():
    index = pd.MultiIndex.from_product([["a", "b"], ["x", "y"]], names=["site", "day"])
    ys = pd.Series([1.0, 2.0, 3.0, 4.0], index)
    inputs = pd.DataFrame({("dose", "mg"): ys}).swaplevel().sort_index()
    model = sj.StateSpace(lambda x, u: x, lambda x, u: u["dose", "mg"] + x, 0.0, 1.0, 0.0, 0.0)
    close(sj.filter(model, None, ys, inputs=inputs).innovations, np.zeros((4, 1)), 1e-12)
