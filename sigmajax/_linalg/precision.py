"""Thresholds for rounding error, stated so that one number serves float32 and float64."""

from typing import Any

import numpy as np

HALF_THE_DIGITS = 0.5
"""What an identity keeps after any sound computation. To miss that is a fault, and not rounding."""


def precision(dtype: Any, kept_digits: float = 1) -> float:
    """The relative error of a number that has kept this share of its type's digits.

    Half the digits is 1.5e-8 in float64, and 3.5e-4 in float32.
    """
    return float(np.finfo(dtype).eps) ** kept_digits
