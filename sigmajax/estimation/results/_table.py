"""A fit's estimates, errors and intervals as columns of numbers."""

import math
from typing import Any

import numpy as np

from sigmajax._report import normal_quantile
from sigmajax.estimation.parameters._bounds import Bounds
from sigmajax.estimation.parameters._layout import entries


def columns(fit: Any, level: float) -> dict[str, Any]:
    """The result of `Fit.table`."""
    layout, batch, quantile = fit._layout, np.shape(fit._status), normal_quantile(level)
    count, values = math.prod(batch), entries(fit.params, batch).ravel()
    errors = (
        values * np.nan if fit.covariance is None else entries(fit.standard_errors, batch).ravel()
    )
    low, high, fixed = (np.tile(x, count) for x in (layout.low, layout.high, layout.fixed))
    bounds: Any = Bounds(low, high)  # On their log or logit scale an interval stays between them.
    with np.errstate(all="ignore"):
        z = bounds.to_free(values.astype(float))
        reach = np.where(fixed, np.nan, quantile * errors / bounds.from_free(z)[1])
        lower, upper = bounds.from_free(z - reach)[0], bounds.from_free(z + reach)[0]
    numbers = {"fit": np.repeat(np.arange(count), len(layout.fixed))} if batch else {}
    return numbers | {
        "parameter": layout.names() * count,
        "estimate": values,
        "standard_error": errors,
        "lower": lower,
        "upper": upper,
        "fixed": fixed,
    }
