"""Plots take their times and names from a frame."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import NILE, NILE_OPTIMUM, close

import sigmajax as sj

SHARED = sj.models.local_level, NILE_OPTIMUM, NILE


@pytest.fixture(autouse=True)
def closed_afterwards():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2000-01-01", periods=104, freq="MS"),
        pd.date_range("2000-01-01", periods=104, freq="QE"),
        pd.date_range("2000-01-01", periods=104, freq="W", tz="Europe/Helsinki"),
        pd.period_range("1871", periods=104, freq="Y"),
    ],
)
def test_dates_go_on_by_the_calendar(dates):
    frame = pd.DataFrame({"flow": NILE.ravel()}, dates[:100].rename("when"))
    ax = sj.plot.forecast(sj.forecast(*SHARED, steps=4), frame, index="flow")
    expected = (
        dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates.tz_localize(None)
    )
    assert (ax.lines[0].get_xdata() == expected[100:]).all()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("when", "flow")
    ax.figure.canvas.draw()


def test_every_plot_over_time_uses_the_index_and_draws_its_result():
    series = pd.Series(NILE.ravel(), pd.Index(range(1871, 1971), name="year"), name="flow")
    curve, found = sj.smooth_signal(*SHARED), sj.residuals(*SHARED)
    paths = sj.sample_forecast(jax.random.key(0), *SHARED, steps=4)
    drawn = [
        (sj.plot.states(sj.smooth(*SHARED), series), curve.means),
        (sj.plot.signal(curve, series, transform=np.sqrt), np.sqrt(curve.means)),
        (sj.plot.sample_forecast(paths, series), np.median(paths.observations, 0)),
        *zip(sj.plot.residuals(found, series), found, strict=True),
        (sj.plot.diagnostics(checks := sj.diagnose(*SHARED), series)[0], checks[0]),
    ]
    for ax, values in drawn:
        assert ax.get_xlabel() == "year"
        assert ax.lines[0].get_xdata()[0] in (1871, 1971)
        close(np.nan_to_num(ax.lines[0].get_ydata()), np.nan_to_num(values[:, 0]))
        assert {"flow", "x[0]"} & {ax.get_ylabel(), *ax.get_legend_handles_labels()[1]}


def test_a_polars_frame_gives_names_and_a_column_of_dates_the_times():
    dates = pl.Series("day", np.datetime64("2020-01-01") + np.arange(100))
    curve, frame = sj.smooth_signal(*SHARED), pl.DataFrame({"flow": NILE.ravel()})
    ax = sj.plot.signal(curve, frame, times=dates)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", "flow")
    with pytest.raises(ValueError, match="flow"):
        sj.plot.signal(curve, frame, index="depth")


WEEKDAYS = pd.bdate_range(end="2024-01-29", periods=21)  # They end on a Monday.


@pytest.mark.parametrize(
    ("times", "last"),
    [
        (WEEKDAYS, "2024-02-05"),
        (WEEKDAYS.delete(9), "2024-02-05"),
        (WEEKDAYS.to_numpy(), "2024-02-05"),
        (pd.Series(WEEKDAYS.tz_localize("Asia/Tokyo")), "2024-02-05"),
        (pd.date_range(end="2024-03-29", periods=6, freq="BME"), "2024-08-30"),
        (
            pd.DatetimeIndex(list(pd.date_range(end="2024-03-29", periods=6, freq="BME"))),
            "2024-08-30",
        ),
        (pd.date_range(end="2024-01-26 15:00", periods=9, freq="bh"), "2024-01-29 12:00"),
        (pd.date_range(end="2024-01-15", periods=4, freq="SMS"), "2024-04-01"),
        (pd.period_range(end="2024Q1", periods=4, freq="Q"), "2025-04-01"),
    ],
)
def test_a_forecast_follows_the_frequency_of_the_times(times, last):
    ys = np.sin(np.arange(len(times)))
    ahead = sj.forecast(sj.models.local_level, {}, ys, steps=5)
    assert sj.plot.forecast(ahead, ys, times=times).lines[0].get_xdata()[-1] == np.datetime64(last)


@pytest.mark.parametrize("zone", [None, "Europe/Helsinki"])
def test_a_polars_column_of_month_ends_goes_on_by_the_clock_on_the_wall(zone):
    dates = pd.date_range("2000-01-01", periods=104, freq="BME")
    times = pl.Series(dates[:100].to_numpy()).dt.replace_time_zone(zone)
    ax = sj.plot.forecast(sj.forecast(*SHARED, steps=4), NILE, times=times)
    assert (ax.lines[0].get_xdata() == dates[100:]).all()
