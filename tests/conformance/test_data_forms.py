"""The same problem in every form of data gives the exact answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from linear_problems import AHEAD, ROWS, problem
from reference import close, exact, pick

import sigmajax as sj

OUTPUTS, DRIVES = ["p", "q"], ["a", "b", "c"]


def model(reading):
    """The sensor's gain is 1, and unknown in a row without measurements."""

    def at(p):
        f, h = lambda x, u: p["A"] @ x + reading(u)[0], lambda x, u: reading(u)[1] * p["H"] @ x
        return sj.StateSpace(f, h, p["Q"], p["R"], p["m0"], p["P0"])

    return at


BY_NAME = model(lambda u: (jnp.stack([u[name] for name in DRIVES]), u["gain"]))
BY_POSITION = model(lambda u: (u[:3], u[3]))


def table(ys, shifts, future=False):
    """All that a user's file might hold."""
    gain = np.where(np.isnan(ys).all(1) & (not future), np.nan, 1)
    frame = pd.DataFrame(np.column_stack([shifts, gain, ys]), columns=[*DRIVES, "gain", *OUTPUTS])
    return frame.set_index(pd.date_range("2020-01-01", periods=len(ys)))


def read(frame):
    return frame[[*DRIVES, "gain"]]


def cluttered(frame):
    return frame.assign(note="text", when=frame.index, spare=np.nan).iloc[:, ::-1]


def as_dict(frame):
    return {name: frame[name].to_numpy() for name in frame}


def as_polars(frame):
    return pl.DataFrame(as_dict(frame), nan_to_null=True)


FORMS = {  # The model, and how ys, inputs and future_inputs are made from a frame.
    "arrays": (BY_POSITION, np.asarray, lambda t: np.asarray(read(t)), None),
    "lists": (
        BY_POSITION,
        lambda t: t.to_numpy().tolist(),
        lambda t: read(t).values.tolist(),
        None,
    ),
    "an array with unread columns": (BY_POSITION, np.asarray, np.asarray, np.nan_to_num),
    "dicts": (BY_NAME, np.asarray, lambda t: as_dict(read(t)), None),
    "dicts with unread items": (BY_NAME, np.asarray, as_dict, lambda t: as_dict(read(t))),
    "pandas": (BY_NAME, pd.DataFrame, read, lambda t: read(t).iloc[:, ::-1]),
    "pandas with unread columns": (BY_NAME, pd.DataFrame, cluttered, None),
    "pandas read by position": (BY_POSITION, pd.DataFrame, pd.DataFrame, np.nan_to_num),
    "a dict after a frame": (BY_NAME, pd.DataFrame, cluttered, lambda t: as_dict(read(t))),
    "a frame after a dict": (BY_NAME, np.asarray, as_dict, cluttered),
    "polars": (BY_NAME, as_polars, as_polars, None),
}


def answers(model, params, ys, inputs, future):
    common = {"model": model, "params": params, "ys": ys, "inputs": inputs}
    smoothed = sj.smooth(**common)
    ahead = sj.forecast(**common, steps=AHEAD, future_inputs=future)
    return [smoothed.log_likelihood, *smoothed[:2], *sj.filter(**common)[:2], *ahead[:2]]


def truth(case, rows):
    p, future = case.plain.params, case.future_inputs / case.a
    past = exact(p, case.plain.ys[:rows], case.plain.inputs[:rows])
    ys = np.vstack([case.plain.ys[:rows], np.full((AHEAD, 2), np.nan)])
    ahead = exact(p, ys, np.vstack([case.plain.inputs[:rows], future])).predicted
    return [past.log_likelihood, *past.smoothed[:2], *past.filtered, *pick(ahead, np.s_[rows:])]


def tables(case):
    blank = np.full((AHEAD, 2), np.nan)
    return table(case.plain.ys, case.plain.inputs), table(blank, case.future_inputs / case.a, True)


def problems(count):
    """Those with a gap at the end come first, since padding could be taken for it."""
    cases = [problem(seed) for seed in range(4 * count)]
    return sorted(cases, key=lambda case: "gap at the end" not in case.traits)[:count]


COUNTS = [1, pytest.param(6, marks=pytest.mark.thorough)]


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.sample("arrays-1", "lists-1", "pandas-1", "polars-1")
def test_one_series(form, count):
    model, as_ys, as_inputs, as_future = FORMS[form]
    for case in problems(count):
        past, future = tables(case)
        data = as_ys(past[OUTPUTS]), as_inputs(past), (as_future or as_inputs)(future)
        close(answers(model, case.plain.params, *data), truth(case, ROWS))


def stacked_by_hand(parts, future):
    def stack(tables):
        padded = [t.reset_index(drop=True).reindex(range(ROWS)) for t in tables]
        return np.stack([t.to_numpy() for t in padded])

    return BY_POSITION, stack(t[OUTPUTS] for t in parts), stack(parts), np.nan_to_num(future)


def shuffled(parts, future):
    ys = [parts[0][OUTPUTS], parts[1][OUTPUTS[::-1]]]
    return BY_NAME, ys, [parts[0], cluttered(parts[1])], [future, cluttered(future)]


def lists_in_a_dict(parts, future):
    inputs = {name: [part[name] for part in parts] for name in read(future)}
    return BY_NAME, [part[OUTPUTS].to_numpy() for part in parts], inputs, read(future)


def polars_frames(parts, future):
    ys = [as_polars(parts[0][OUTPUTS]), as_polars(parts[1][OUTPUTS[::-1]])]
    return BY_NAME, ys, list(map(as_polars, parts)), as_dict(read(future))


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("shorter", [22, ROWS], ids=["ragged", "equal"])
@pytest.mark.parametrize("form", [stacked_by_hand, shuffled, lists_in_a_dict, polars_frames])
@pytest.mark.sample("shuffled-ragged-1", "polars_frames-ragged-1")
def test_pooled_series(form, shorter, count):
    for case in problems(count):
        past, future = tables(case)
        model, *data = form([past, past[:shorter]], future)
        results = answers(model, case.plain.params, *data)
        for i, rows in enumerate([ROWS, shorter]):
            own = jax.tree.map(
                lambda x, i=i, rows=rows: x[i, :rows] if x.ndim > 1 else x[i], results
            )
            close(own, truth(case, rows))


@pytest.mark.parametrize("shape", [(6, 4), (4, 4), (3, 1)], ids=str)
@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_equal_groups_pool_as_unequal_ones_do(library, shape):
    rng = np.random.default_rng(0)
    y, t = rng.normal(size=(2, *shape))
    groups = [library.DataFrame({"y": y, "t": t}) for y, t in zip(y, t, strict=True)]
    offset = sj.StateSpace(lambda x, u: x, lambda x, u: x + u["t"], 0.0, 1.0, 0.0, 1.0)
    level = {"A": np.eye(1), "H": np.eye(1), "Q": np.zeros((1, 1)), "R": np.eye(1)}
    level |= {"m0": np.zeros(1), "P0": np.eye(1)}
    expected = sum(exact(level, row[:, None]).log_likelihood for row in y - t)

    ys = [group["y"] for group in groups]
    close(sj.log_likelihood(offset, None, ys, inputs=groups), expected)
    close(sj.log_likelihood(offset, None, list(y), inputs={"t": list(t)}), expected)
    if shape[1] > 1:  # Their shared name says that they are no rows.
        constant = sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, 1.0, 0.0, 1.0)
        named = [(group["y"] - group["t"]).rename("y") for group in groups]
        close(sj.log_likelihood(constant, None, named), expected)
