"""Parameter estimation in nonlinear state-space models with sigma-point filters and smoothers."""

import importlib as _importlib
from typing import Any as _Any

from sigmajax import _released, datasets, models, noise, rules
from sigmajax._linalg import Gaussian
from sigmajax._model.discretize import discretize
from sigmajax._model.state_space import LinearInParameters, StateSpace
from sigmajax._report import Report
from sigmajax.estimation._information import information
from sigmajax.estimation._sample_forecast import sample_forecast
from sigmajax.estimation._status import Status
from sigmajax.estimation.checking._check import check_likelihood
from sigmajax.estimation.checking._result import LikelihoodCheck
from sigmajax.estimation.em._em import em
from sigmajax.estimation.fit._fit import fit
from sigmajax.estimation.gradients._check import GradientCheck, check_gradients
from sigmajax.estimation.gradients._em_bound import em_bound
from sigmajax.estimation.gradients._score import score
from sigmajax.estimation.parameters._constraints import (
    Constraint,
    covariance,
    interval,
    ordered,
    positive,
    simplex,
    stable,
)
from sigmajax.estimation.parameters._custom import constraint
from sigmajax.estimation.profile._profile import Profile, profile
from sigmajax.estimation.results._compare import compare
from sigmajax.estimation.results._fit import Derived, Fit, History
from sigmajax.inference._backtest import Backtest, backtest
from sigmajax.inference._diagnostics import Diagnostics, diagnose
from sigmajax.inference._filter import Filtered, filter, log_likelihood
from sigmajax.inference._forecast import Forecast, forecast
from sigmajax.inference._futures import SampledForecast
from sigmajax.inference._online import predict, update
from sigmajax.inference._residuals import Residuals, residuals
from sigmajax.inference._sampling import Simulation, sample_states, simulate
from sigmajax.inference._smoother import Smoothed, SmoothedSignal, smooth, smooth_signal
from sigmajax.inference._stationary import stationary
from sigmajax.inference.particles._particles import particle_log_likelihood

__version__ = "0.3.0"

__all__ = [
    "Backtest",
    "Constraint",
    "Derived",
    "Diagnostics",
    "Filtered",
    "Fit",
    "Forecast",
    "Gaussian",
    "GradientCheck",
    "History",
    "LikelihoodCheck",
    "LinearInParameters",
    "Profile",
    "Report",
    "Residuals",
    "SampledForecast",
    "Simulation",
    "Smoothed",
    "SmoothedSignal",
    "StateSpace",
    "Status",
    "backtest",
    "check_gradients",
    "check_likelihood",
    "compare",
    "constraint",
    "covariance",
    "datasets",
    "diagnose",
    "discretize",
    "em",
    "em_bound",
    "filter",
    "fit",
    "forecast",
    "information",
    "interval",
    "log_likelihood",
    "models",
    "noise",
    "ordered",
    "particle_log_likelihood",
    "positive",
    "predict",
    "profile",
    "residuals",
    "rules",
    "sample_forecast",
    "sample_states",
    "score",
    "simplex",
    "simulate",
    "smooth",
    "smooth_signal",
    "stable",
    "stationary",
    "update",
]

_released.name_classes_for_pickle()


def __getattr__(name: str) -> _Any:
    """Import `plot` on first use, since matplotlib is an extra."""
    if name == "plot":
        return _importlib.import_module("sigmajax.plot")
    raise AttributeError(f"module 'sigmajax' has no attribute {name!r}")
