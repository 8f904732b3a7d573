"""The names by which pickles know the package's classes, now and in earlier releases.

A pickle names a class by its module. So every class that can be in one is given a public module,
and may then move freely. The modules that earlier releases named are kept as aliases.
"""

import sys
from types import ModuleType

from sigmajax._linalg import Gaussian
from sigmajax._model.discretize import _NoiseFromMean, _PathNoise
from sigmajax._model.equation import Equation
from sigmajax._model.state_space import LinearInParameters, StateSpace
from sigmajax._problem.arguments import Labelled, _Fields
from sigmajax._report import Report
from sigmajax._system.predictive import Predictive
from sigmajax._xla import Static
from sigmajax.estimation.checking._result import LikelihoodCheck
from sigmajax.estimation.convergence._verdict import Verdict
from sigmajax.estimation.gradients._check import GradientCheck
from sigmajax.estimation.parameters._constraints import Constraint, Rows, Stable
from sigmajax.estimation.parameters._custom import Custom
from sigmajax.estimation.parameters._layout import Layout
from sigmajax.estimation.profile._profile import Profile
from sigmajax.estimation.profile._walk import Curves
from sigmajax.estimation.results._fit import Derived, Ends, Fit, History
from sigmajax.inference._diagnostics import Test
from sigmajax.inference._forecast import _NonGaussianForecast
from sigmajax.noise import _continuous, _counts, _custom, _gaussian
from sigmajax.rules import _families, _iterated, _square_root, _taylor

_PRIVATE_PARTS: dict[str, dict[str, type]] = {
    "sigmajax": {
        "_Curves": Curves,
        "_CustomConstraint": Custom,
        "_Ends": Ends,
        "_Equation": Equation,
        "_Fields": _Fields,
        "_Labelled": Labelled,
        "_Layout": Layout,
        "_NoiseFromMean": _NoiseFromMean,
        "_NonGaussianForecast": _NonGaussianForecast,
        "_PathNoise": _PathNoise,
        "_Prediction": Predictive,
        "_RowConstraint": Rows,
        "_StableConstraint": Stable,
        "_Static": Static,
        "_Test": Test,
        "_Verdict": Verdict,
    },
    "sigmajax.datasets": {},
    "sigmajax.noise": {
        "_Binomial": _counts._Binomial,
        "_Censored": _continuous.Censored,
        "_Custom": _custom.Custom,
        "_Draws": _custom._Draws,
        "_NegativeBinomial": _counts._NegativeBinomial,
        "_NegativeBinomialOfMean": _counts._NegativeBinomialOfMean,
        "_NonAdditive": _gaussian.NonAdditive,
        "_Poisson": _counts._Poisson,
        "_PoissonOfMean": _counts._PoissonOfMean,
        "_Proportional": _continuous.Proportional,
        "_StateDependent": _gaussian.StateDependent,
        "_StudentT": _continuous._StudentT,
    },
    "sigmajax.rules": {
        "_Custom": _families._Custom,
        "_GaussHermite": _families._GaussHermite,
        "_Iterated": _iterated.Iterated,
        "_SquareRoot": _square_root.SquareRoot,
        "_Symmetric": _families._Symmetric,
        "_Taylor": _taylor.Taylor,
        "_Unscented": _families._Unscented,
    },
}
"""For each public module, the classes that it does not export but whose instances users hold.
Stored files use the keys, so those never change."""

_FORMER_HOMES: dict[str, list[type]] = {
    "sigmajax._arguments": [Static],
    "sigmajax._gaussian": [Gaussian],
    "sigmajax._model": [LinearInParameters, StateSpace],
    "sigmajax.estimation._check": [GradientCheck],
    "sigmajax.estimation._constraints": [Constraint],
    "sigmajax.estimation._layout": [Layout],
    "sigmajax.estimation._result": [Derived, Ends, Fit, History],
    "sigmajax.estimation.uncertainty._profile": [Curves, Profile],
    "sigmajax.estimation.uncertainty._verdict": [Verdict],
    "sigmajax.inference._check": [LikelihoodCheck],
    "sigmajax.inference._report": [Report],
}
"""Pickles of versions 1 and 2 name the module in which a class was then defined."""

_FORMER_NAMES = {
    ("sigmajax._model.discretize", "_Equation"): Equation,
    ("sigmajax.inference._predictive", "Prediction"): Predictive,
}


def name_classes_for_pickle() -> None:
    """Make both kinds of name resolve. The public modules must have their `__all__` by now."""
    for home, private in _PRIVATE_PARTS.items():
        module = sys.modules[home]
        exported = {name: getattr(module, name) for name in module.__all__}
        for name, value in (exported | private).items():
            if isinstance(value, type):
                value.__module__, value.__qualname__ = home, name
                setattr(module, name, value)
    for home, classes in _FORMER_HOMES.items():
        module = sys.modules.setdefault(home, ModuleType(home))
        vars(module).update({each.__name__: each for each in classes})
    for (home, name), renamed in _FORMER_NAMES.items():
        setattr(sys.modules.setdefault(home, ModuleType(home)), name, renamed)
