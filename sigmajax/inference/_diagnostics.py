"""Tests of the innovations, which are white unit Gaussians when the model is right."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import chi2
from scipy.special import chdtri

from sigmajax._model.state_space import Model
from sigmajax._options import check_count
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._report import Report, report
from sigmajax._xla import compiled, with_own_settings
from sigmajax.inference._runs import Found, filtered, run, standardized
from sigmajax.inference.failures._width import WIDE
from sigmajax.rules._base import Rule

_NARROWER = 0.1 / WIDE
"""A factor on P0. It leaves enough for later rows to be much as they were."""


_IF_REJECTED = (
    'The usual standard errors assume that the model is right: fit with information="robust" for '
    "some that do not. sj.residuals tells an outlier from a break in the state."
)


class Test(NamedTuple):
    """A test's statistic and p-value."""

    statistic: Array
    p_value: Array


class Diagnostics(NamedTuple):
    """The result of `diagnose`."""

    standardized_innovations: Array
    nis: Array
    nis_band: Array
    mean_nis: Test
    autocorrelations: Array
    ljung_box: Test
    normality: Test

    def summary(self) -> Report:
        """A table of the tests, and what those that fail at the 1% level suggest."""
        if np.ndim(self.mean_nis.statistic):
            raise ValueError("summary() needs one series: pick it with jax.tree.map first.")
        scale = "small" if self.mean_nis.statistic > 1 else "large"
        tests = [("Mean NIS per entry", *self.mean_nis, f"the predicted variances are too {scale}")]
        for name, test, meaning in (
            (
                f"Ljung-Box, {len(self.autocorrelations)} lags",
                self.ljung_box,
                "dynamics are missed",
            ),
            ("Jarque-Bera", self.normality, "there are outliers or skew"),
        ):
            tests += [
                (f"{name}, y[{j}]", *pair, meaning)
                for j, pair in enumerate(zip(*test, strict=True))
            ]
        table = [["test", "statistic", "p-value"]]
        table += [[name, f"{statistic:.4g}", f"{p:.3g}"] for name, statistic, p, _ in tests]
        notes = [f"{name} rejects the model: {why}." for name, _, p, why in tests if p < 0.01]
        notes += [_IF_REJECTED] * bool(notes)
        if any(np.isnan(p) for _, _, p, _ in tests):
            notes.append("A test is nan where the filter failed or too little was observed.")
        nis, (low, high) = np.ravel(self.nis), np.reshape(self.nis_band, (-1, 2)).T
        inside, rows = ((low <= nis) & (nis <= high)).sum(), np.isfinite(nis).sum()
        heading = f"{inside} of {rows} normalized innovations squared (NIS) lie in their 95% band."
        headings = [heading]
        if pinning := (np.isnan(nis) & np.isfinite(low)).sum():
            verb = "row only pins" if pinning == 1 else "rows only pin"
            headings.append(f"Left out: {pinning} {verb} down a diffuse or wide start.")
        return report(headings, table, notes or ["No test rejects the model at the 1% level."])


def _ljung_box(centred: Array, seen: Array, lags: int) -> tuple[Array, Array, Array]:
    """The autocorrelations within the series (B, T, d), the statistic and its degrees of freedom.

    Each lag is weighted by the pairs that there are at it.
    """
    count, earlier = seen.sum((0, 1)), jnp.arange(lags)[::-1, None] + jnp.arange(seen.shape[1])

    def products(x: Array) -> Array:
        return (x[:, None] * jnp.pad(x, ((0, 0), (lags, 0), (0, 0)))[:, earlier]).sum((0, 2))

    correlations, pairs = products(centred) / (centred**2).sum((0, 1)), products(seen)
    statistic = count * (count + 2) * (correlations**2 / jnp.maximum(pairs, 1)).sum(0)
    return correlations, statistic, (pairs > 0).sum(0).astype(seen.dtype)


def _jarque_bera(centred: Array, count: Array) -> Test:
    second, third, fourth = ((centred**power).sum(0) / count for power in (2, 3, 4))
    statistic = count / 6 * (third**2 / second**3 + (fourth / second**2 - 3) ** 2 / 4)
    return Test(statistic, jnp.exp(-statistic / 2))


def _pins_the_start(measured: Array, wide: Any, narrow: Any) -> Array:
    """The rows whose predictions owe nearly all their spread to P0, from two runs of the filter.

    Each gives the covariance of y, which may overflow or not exist, and `Outlook.variances`.
    """
    of_y, own = jnp.diagonal(wide[0] / narrow[0], 0, -2, -1), wide[1] / narrow[1]
    return (measured & ~(of_y <= WIDE) & (own > WIDE)).any(-1, keepdims=True)


@compiled
def _diagnose(
    z: Array, ys: Array, total: Array, burn: int, variances: Any, *, lags: int
) -> Diagnostics:
    """The tests of the standardized innovations z. For `variances` see `_pins_the_start`."""
    k, (T, d) = jnp.arange(z.shape[-2])[:, None], z.shape[-2:]
    measured = ~jnp.isnan(ys) & jnp.isfinite(total).all() & (burn <= k)
    pins = variances is not None and _pins_the_start(measured, *variances)
    z = jnp.where(measured & ~jnp.asarray(pins), z, jnp.nan)
    seen, filled = (~jnp.isnan(z)).astype(z.dtype), jnp.where(jnp.isnan(z), 0, z)

    nis = jnp.where(seen.any(-1), (filled**2).sum(-1), jnp.nan)
    bands = chdtri(np.arange(1, d + 1)[:, None], [0.975, 0.025])  # It takes the upper tail.
    band = jnp.asarray(np.vstack([[np.nan, np.nan], bands]), z.dtype)[measured.sum(-1)]
    squares, entries = (filled**2).sum(), seen.sum()

    seen, filled = seen.reshape(-1, T, d), filled.reshape(-1, T, d)
    centred = seen * (filled - filled.sum((0, 1)) / seen.sum((0, 1)))
    # Lags count measurements and not rows, which may be sparse. The order of the rest is kept.
    order = jnp.argsort(1 - seen, axis=1, stable=True)
    packed, counted = (jnp.take_along_axis(x, order, 1) for x in (centred, seen))
    correlations, statistic, lags_seen = _ljung_box(packed, counted, lags)
    tails = chi2.sf(jnp.append(statistic, squares), jnp.append(lags_seen, entries))
    scale = Test(squares / entries, 2 * jnp.minimum(chi2.cdf(squares, entries), tails[-1]))
    normality = _jarque_bera(centred.reshape(-1, d), seen.sum((0, 1)))
    return Diagnostics(z, nis, band, scale, correlations, Test(statistic, tails[:-1]), normality)


def _diagnosed(burn: int | None, lags: int, problem: Problem, params: Any) -> Found:
    total, rows, *_ = filtered(problem, params)
    z, variances = rows.outlook.surprise, None
    if rows.outlook.basis is not None:
        z = standardized(problem, params, z)
    if burn is None:
        narrow = filtered(replace(problem, prior_scale=_NARROWER), params).rows
        variances = [(x.outlook.y.cov, x.outlook.variances) for x in (rows, narrow)]
    result = _diagnose(z, problem.series.ys, total, burn or 0, variances, lags=lags)
    return Found(total, result[:3], result[3:])


@with_own_settings
def diagnose(
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    lags: int | None = None,
    burn: int | None = None,
) -> Diagnostics:
    """Check a model against its innovations, the errors of its one-step predictions.

    Pooled series are tested together, and the first three results then lead with B.

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.
        lags: For the Ljung-Box test, counted in measurements. By default a fifth of the rows, and
            at most 10.
        burn: The number of first rows to leave out. By default those are left out that only pin
            down a diffuse start or a wide P0. They keep their `nis_band`.

    Returns:
        `standardized_innovations` (T, d), whitened by the Cholesky factor of their covariance, or
        quantile residuals if y is not Gaussian;
        `nis` (T,), their sum of squares, and `nis_band` (T, 2), its central 95% interval;
        `autocorrelations` (lags, d); three tests with a `statistic` and a `p_value`, namely
        `mean_nis` (two-sided, near 1 when right), `ljung_box` (d,) and `normality` (d,), which is
        Jarque and Bera's; and `summary()`.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> checks = sj.diagnose(sj.models.local_level, params, ys)
    >>> print(checks.summary().splitlines()[-1])
    No test rejects the model at the 1% level.
    """
    problem, params = build_problem(model, params, ys, inputs, rule)
    length = int(np.max(problem.series.rows())) - check_count("burn", burn or 0, least=0)
    lags = max(1, min(10, length // 5)) if lags is None else check_count("lags", lags)
    if lags >= length:
        raise ValueError(f"lags must be fewer than the {length} rows left after burn, got {lags}.")
    problem.model.require_draws("diagnose")
    _, rows, tests = run(partial(_diagnosed, burn, lags), problem.with_tail(), params)
    return Diagnostics._make((*rows, *tests))
