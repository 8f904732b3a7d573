"""Tell when the float32 that JAX uses by default loses what matters in the data."""

import math

import jax
import numpy as np

from sigmajax._model.checks import warn
from sigmajax._problem.model import CheckedModel
from sigmajax._system.series import Series
from sigmajax._xla import pick


def _typical_step(column: np.ndarray) -> float:
    """From one row to the next, or infinity for a column that is constant in all but name."""
    steps, size = np.diff(column), np.abs(column).max()
    if not steps.any():
        return 1 if size >= 2**31 and column[0] == np.round(column[0]) else np.inf
    # Differences of times jitter about one value, by a few steps of float64.
    few, spread = len(np.unique(column)) <= len(column) / 2, np.ptp(column) / size
    jitters = steps.min() < 0 < steps.max() and spread < (1e-5 if few else 1e-9)
    return np.inf if jitters or spread < 1e-14 else float(np.median(np.abs(steps[steps != 0])))


def _warn_of(name: str, columns: np.ndarray) -> None:
    for column in columns.T.astype(float):
        column = column[np.isfinite(column)]
        with np.errstate(over="ignore"):
            error = np.abs(column.astype(np.float32) - column).max(initial=0)
        if error > 0 and error > 0.01 * (step := _typical_step(column)):
            return warn(
                f"float32 rounds {name} by up to {error:.2g}, where it changes by {step:.2g} a "
                "row. Set jax.config.update('jax_enable_x64', True), or subtract an origin."
            )


def warn_of_rounding(model: CheckedModel, series: Series) -> None:
    """Warn if rounding blurs the steps from row to row, in ys or in an input that is read."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    read = pick(jax.tree.leaves_with_path(series.inputs), model.source.used)
    for name, x in [("ys", series.ys), *((f"inputs{jax.tree_util.keystr(p)}", x) for p, x in read)]:
        if isinstance(x, np.ndarray) and x.size and x.dtype in (np.float64, np.int64, np.int32):
            _warn_of(name, x.reshape(math.prod(series.ys.shape[:-1]), -1))
