"""Tell when a diffuse prior has cost the filter its digits.

A covariance is stored to a relative precision. While a huge variance is shared among coupled
states, what is left of one of them given the others is a small difference of huge numbers.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._model.checks import warn
from sigmajax._problem.problem import Problem
from sigmajax._xla import compiled, is_bare
from sigmajax.inference._failure import explain
from sigmajax.inference._runs import run_filter


@compiled
def _diffuseness(problem: Problem, params: Any) -> Array:
    """A rough ratio of the prior's variance to the measurements', to decide whether to look."""
    system, leading = problem.system(params), (0,) * (problem.series.ys.ndim - 1)
    (m0, P0), u = system.prior, jax.tree.map(lambda x: x[leading], problem.series.inputs)
    variances = jnp.where(problem.model.kinds != (), 1, system.variances(m0, u))
    ends = jax.vmap(system.h, (0, None))(m0 + jnp.vstack([0 * m0, jnp.sqrt(jnp.abs(P0))]), u)
    return (jnp.fmax(((ends - ends[0]) ** 2).max(0), P0.max()) / variances).max()


def _loss(covs: np.ndarray) -> float:
    """The relative error that these predicted covariances (T, n, n) leave in the later ones."""
    variances, eps = np.diagonal(covs, 0, 1, 2), np.finfo(covs.dtype).eps
    varied = (variances > 0).all(0)
    if not (varied.sum() > 1 and np.isfinite(covs).all()):
        return 0.0
    covs, variances = covs[:, varied][:, :, varied].astype(float), variances[:, varied]
    shrinks = (variances / variances[-1]).max(1)
    early = shrinks > eps**-0.5
    sd = np.sqrt(variances[early])
    coupling = np.linalg.eigvalsh(covs[early] / sd[:, None] / sd[:, :, None])[:, 0]
    return float((eps / np.maximum(coupling, 1 / shrinks[early])).max(initial=0))


def review(problem: Problem, params: Any, log_likelihood: Array) -> None:
    """In a bare call, warn of a failure with its cause, or of digits that were lost."""
    if (
        explain(problem, params, log_likelihood)
        or problem.model.n == 1
        or not is_bare((problem, params))
    ):
        return
    allowed, params = float(np.finfo(problem.series.ys.dtype).eps) ** 0.3, jax.tree.leaves(params)
    if (
        not float(_diffuseness(problem, params)) * np.finfo(problem.series.ys.dtype).eps
        > allowed / 10
    ):
        return
    covs = np.asarray(run_filter(problem, params)[0].predicted.cov)
    covs = covs.reshape(-1, *covs.shape[-3:])
    lengths = np.broadcast_to(problem.series.rows(), len(covs))
    loss = max(_loss(each[: min(rows, 1000)]) for each, rows in zip(covs, lengths, strict=True))
    if loss > allowed:
        warn(
            f"P0 is so diffuse that rounding has cost digits: the results may be off by {loss:.0e} "
            "of their size. Keep P0 within 1e10 times R in float64, and 1e4 in float32."
        )
