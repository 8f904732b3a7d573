"""Pictures of results, with matplotlib, which the `plot` extra installs.

Each function draws on the axes given, or on new ones. Given `ys` as a frame, it takes the names of
the measurements from its columns, and the times from a pandas index.
"""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError('sigmajax.plot needs matplotlib: pip install "sigmajax[plot]".') from error

from sigmajax.plot._checks import backtest, diagnostics, residuals
from sigmajax.plot._curves import forecast, sample_forecast, signal, states
from sigmajax.plot._parameters import history, likelihood, profile

__all__ = [
    "backtest",
    "diagnostics",
    "forecast",
    "history",
    "likelihood",
    "profile",
    "residuals",
    "sample_forecast",
    "signal",
    "states",
]
