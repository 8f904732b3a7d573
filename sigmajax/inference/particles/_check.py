"""Whether a rule's likelihood can be trusted on the data at hand."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._model.state_space import Model
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._report import Report, report
from sigmajax._xla import choose, compiled, doing, is_traced, narrated
from sigmajax.inference._runs import row_terms, total_log_likelihood
from sigmajax.inference.filtering._failure import explain_failure
from sigmajax.inference.filtering._forward import minus_infinity_if_failed
from sigmajax.inference.particles._particles import Estimate, estimates
from sigmajax.inference.smoothing._iterating import linearize_if_iterated
from sigmajax.rules._base import Rule
from sigmajax.rules._iterated import Iterated

_RUNS, _PARTICLES = 10, 1000

_TOLERANCE = 1.0
"""A likelihood-ratio test turns on a difference of about 2, so one of this size hardly matters."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class LikelihoodCheck:
    """The result of `check_likelihood`."""

    log_likelihood: Array
    particle_log_likelihood: Array
    error: Array
    ok: Array
    _reliable: Array
    _by_series: Array
    _by_row: Array
    """The rule's terms less the particles', as is `_by_series`."""
    _rule: Rule = field(metadata={"static": True})
    # Results stored by earlier versions lack these.
    _exact: bool = field(default=False, metadata={"static": True})
    _singular: Array | None = None
    """Whether R lacks the inverse that particles need."""

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __repr__(self) -> str:
        if is_traced(self.ok) or np.ndim(self.ok):
            return f"LikelihoodCheck(ok={self.ok!r})"
        return str(self.summary())

    def _repr_html_(self) -> str | None:
        return None if np.ndim(self.ok) else self.summary()._repr_html_()

    def summary(self) -> Report:
        """The two values, where they part, and what to try."""
        if self._exact:
            heading = "The model is linear and Gaussian, so the log-likelihood is exact."
            table = [["method", "log-likelihood"], ["Kalman filter", f"{self.log_likelihood:.3f}"]]
            return report([heading if self.ok else "The filter failed."], table)
        table = [
            ["method", "log-likelihood", "Monte Carlo error"],
            [repr(self._rule), f"{self.log_likelihood:.3f}", ""],
            ["particles", f"{self.particle_log_likelihood:.3f}", f"{self.error:.3f}"],
        ]
        if self.ok:
            return report(["The rule agrees with the particles, and can be trusted here."], table)
        if self._singular:
            heading = "R is singular, so particles cannot run, and this check cannot tell."
            return report([heading], table, ["Check the model with a little measurement noise."])
        if not self._reliable:
            advice = "Check a shorter stretch of the data, or parameters nearer to the optimum."
            return report(["The particles degenerate, so this check cannot tell."], table, [advice])
        gap = abs(self.log_likelihood - self.particle_log_likelihood)
        advice = "Try sj.rules.iterated(), or a rule of higher order."
        if isinstance(self._rule, Iterated):
            advice = "Try more iterations, a rule of higher order within them, or a plain rule."
        last = "No rule mends a posterior that has several modes."
        heading = f"The rule is off by {gap:.3g}, and cannot be trusted here."
        return report([heading], table, [self._where(), f"{advice} {last}"])

    def _where(self) -> str:
        pooled = np.ndim(self._by_series) > 0
        gaps = np.abs(np.nan_to_num(self._by_series if pooled else self._by_row))
        worst = [str(i) for i in np.argsort(-gaps, kind="stable")[:5] if gaps[i] >= gaps.max() / 10]
        return f"They part most in {'series' if pooled else 'rows'} {', '.join(worst)}."


def _combined(runs: Estimate) -> tuple[Array, Array, Array]:
    """For each series, the log of the runs' mean, their spread, and their effective particles."""
    values = minus_infinity_if_failed(runs.terms.sum(-1))
    value = jax.nn.logsumexp(values, 0) - float(np.log(len(values)))
    return (
        value,
        jnp.nan_to_num(values.std(0, ddof=1), nan=np.inf, posinf=np.inf),
        runs.effective.mean(0),
    )


@compiled
def _compare(key: Array, problem: Problem, params: Any, terms: Array) -> LikelihoodCheck:
    """The guide shares the rule's faults, so particles that only look backwards run as well.

    Either kind can only be biased downwards, so for each series the surely higher one is believed.
    """
    first, second = jax.random.split(key, (2, _RUNS))
    guided = estimates(first, problem, params, _PARTICLES, "guided")
    plain = estimates(
        second, problem, params, _PARTICLES, "bootstrap" if problem.model.kinds else "gaussian"
    )
    a, b = _combined(guided), _combined(plain)
    value, spread, effective = choose(a[0] - a[1] >= b[0] - b[1], a, b)

    spread, by_series = jnp.sqrt((spread**2).sum()), terms.sum(-1) - value
    error, reliable = spread / _RUNS**0.5, (spread < 2) & (effective.min() > 5)
    ok = reliable & (jnp.abs(by_series.sum()) < _TOLERANCE + 2 * error)
    by_row, rule = terms - plain.terms.mean(0), problem.rule
    found = terms.sum(), value.sum(), error, ok, reliable, by_series, by_row, rule
    return LikelihoodCheck(*found, _singular=plain.singular.any())


def _exact(problem: Problem, params: Any) -> LikelihoodCheck:
    value = total_log_likelihood(problem, params)
    explain_failure(problem, params, value)
    ok, zero = jnp.isfinite(value), jnp.zeros_like(value)
    return LikelihoodCheck(value, value, zero, ok, ok, zero, zero, problem.rule, _exact=True)


def check_likelihood(
    key: Array,
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    progress: bool | None = None,
) -> LikelihoodCheck:
    """Compare `log_likelihood`, whose arguments it takes, with particle estimates of the true one.

    A linear Gaussian model needs no particles, since its value is exact. With `progress=False`, a
    call that takes over five seconds does not say what it is doing.

    Returns:
        A comparison that prints with advice. `ok` says that the particles are sound, and that the
        rule's `log_likelihood` is within 1 of their `particle_log_likelihood`, allowing for its
        Monte Carlo `error`.

    >>> bent = sj.StateSpace(lambda x, u: jnp.sin(x), lambda x, u: x, 0.1, 0.1, 0.0, 0.1)
    >>> check = sj.check_likelihood(jax.random.key(0), bent, None, [0.3, 0.5, -0.1])
    >>> assert check.ok, check
    """
    problem, params = build_problem(model, params, ys, inputs, rule)
    if problem.is_exact():
        return _exact(problem, params)
    with narrated("check_likelihood", progress):
        with doing("running the rule"):
            problem = linearize_if_iterated(problem, params)
            total, terms = row_terms(problem, params)
            explain_failure(problem, params, total)
        with doing("running the particles"):
            check = jax.block_until_ready(_compare(key, problem, params, terms))
    return replace(check, _by_row=trim(problem.series, check._by_row, 0))
