"""Rules for the moments of g(x) under a Gaussian. Each is hashable and fits any dimension."""

from sigmajax.rules._base import Rule
from sigmajax.rules._families import custom, gauss_hermite, symmetric, unscented
from sigmajax.rules._iterated import iterated
from sigmajax.rules._sigma import SigmaPointRule, SigmaPoints
from sigmajax.rules._square_root import square_root
from sigmajax.rules._taylor import taylor

__all__ = [
    "Rule",
    "SigmaPointRule",
    "SigmaPoints",
    "custom",
    "gauss_hermite",
    "iterated",
    "square_root",
    "symmetric",
    "taylor",
    "unscented",
]
