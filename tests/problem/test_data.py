"""Data as users give them."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from reference import (
    NILE,
    close,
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
