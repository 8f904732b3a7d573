"""A pickle names a class by its module. These are the modules that released classes have left."""

import sys
from types import ModuleType

from sigmajax._linalg import Gaussian
from sigmajax._model.state_space import LinearInParameters, StateSpace
from sigmajax._xla import Static
from sigmajax.estimation.gradients._check import GradientCheck
from sigmajax.inference._report import Report

_FORMER_HOMES: dict[str, list[type]] = {
    "sigmajax._arguments": [Static],
    "sigmajax._gaussian": [Gaussian],
    "sigmajax._model": [LinearInParameters, StateSpace],
    "sigmajax._report": [Report],
    "sigmajax.estimation._check": [GradientCheck],
}

for _name, _classes in _FORMER_HOMES.items():
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update({c.__name__: c for c in _classes})
