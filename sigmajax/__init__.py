"""Parameter estimation in nonlinear state-space models with sigma-point filters and smoothers."""

import importlib as _importlib
from typing import Any as _Any

from sigmajax import _released as _released
from sigmajax import datasets, models, noise, rules
from sigmajax._linalg import Gaussian
from sigmajax._model.discretize import discretize
from sigmajax._model.state_space import LinearInParameters, StateSpace
from sigmajax.estimation._constraints import covariance, interval, positive
from sigmajax.estimation._fit import fit
from sigmajax.estimation._status import Status
from sigmajax.estimation.em._bound import em_bound
from sigmajax.estimation.em._em import em
from sigmajax.estimation.gradients._check import check_gradients
from sigmajax.estimation.gradients._score import score
from sigmajax.estimation.uncertainty._profile import profile
from sigmajax.inference._check import check_likelihood
from sigmajax.inference._diagnostics import diagnose
from sigmajax.inference._filter import filter, log_likelihood
from sigmajax.inference._forecast import forecast
from sigmajax.inference._online import predict, update
from sigmajax.inference._particles import particle_log_likelihood
from sigmajax.inference._sampling import sample_states, simulate
from sigmajax.inference._smoother import smooth
from sigmajax.inference._stationary import stationary

__all__ = [
    "Gaussian",
    "LinearInParameters",
    "StateSpace",
    "Status",
    "check_gradients",
    "check_likelihood",
    "covariance",
    "datasets",
    "diagnose",
    "discretize",
    "em",
    "em_bound",
    "filter",
    "fit",
    "forecast",
    "interval",
    "log_likelihood",
    "models",
    "noise",
    "particle_log_likelihood",
    "positive",
    "predict",
    "profile",
    "rules",
    "sample_states",
    "score",
    "simulate",
    "smooth",
    "stationary",
    "update",
]


def __getattr__(name: str) -> _Any:
    """Import `plot` on first use, since matplotlib is an extra."""
    if name == "plot":
        return _importlib.import_module("sigmajax.plot")
    raise AttributeError(f"module 'sigmajax' has no attribute {name!r}")
