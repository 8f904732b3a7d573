"""Tell what can go wrong in the smoother after a filter that was sound."""

import numpy as np
from jax import Array

from sigmajax._engines.results import Roots
from sigmajax._linalg import precision
from sigmajax._model.checks import warn
from sigmajax._problem.problem import Problem
from sigmajax.inference.failures._precision import IN_FLOAT64
from sigmajax.inference.failures._rounding import KEPT_DIGITS, SHIFT


def warn_of_weights(problem: Problem, name: str, total: Array, means: Array, covs: Array) -> None:
    """Warn of a covariance that is NaN though its mean is not."""
    if problem.rule._has_roots(problem.model.dimension) or not np.isfinite(np.asarray(total)).all():
        return
    if np.isnan(np.asarray(covs)[np.isfinite(np.asarray(means)).all(-1)]).any():
        warn(
            f"a smoothed {name} has a covariance of NaN, since the weights of {problem.rule!r} "
            "took a variance below zero. Try symmetric(3) or gauss_hermite(3)."
        )


def warn_of_cancellation(problem: Problem, covs: Array, roots: Roots) -> None:
    """Warn of a state that the later data tell so well that its rounding shows.

    A variance may be zero in some rows, so a state is judged by its greatest.
    """
    sds, terms = np.sqrt(np.diagonal(np.asarray(covs), 0, -2, -1).max(-2)), np.asarray(roots.terms)
    if not problem.model.exact_under(problem.rule)[0]:
        terms = np.maximum(terms, np.asarray(roots.filtered) / SHIFT)
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(terms.max(-2) / sds, posinf=0).reshape(-1, problem.model.n).max(0)
    if (loss := precision(terms.dtype) * ratios.max()) > precision(terms.dtype, KEPT_DIGITS):
        remedies = ["give it some noise in Q", *["list it in `diffuse`"] * problem.is_exact()]
        remedies += [f"use float64: {IN_FLOAT64}"] * (terms.dtype == np.float32)
        warn(
            f"{terms.dtype} is not enough to smooth x[{ratios.argmax()}], which all the data tell "
            f"{ratios.max():.0e} times as well as the first rows do. There it may be off by "
            f"{loss:.0e} of its spread. To mend that, {', or '.join(remedies)}."
        )
