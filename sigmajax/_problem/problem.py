"""A model, its data and a rule: what nearly every public function starts from."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from sigmajax._beliefs import Dense, Rooted
from sigmajax._engines.diffuse import Diffuse
from sigmajax._engines.engine import Each, Engine, Job
from sigmajax._engines.iterated import Iterated
from sigmajax._engines.plain import Plain
from sigmajax._model.state_space import Model
from sigmajax._model.stepping import Integration
from sigmajax._options import check_size
from sigmajax._problem.arguments import as_params, by_label, cast
from sigmajax._problem.data import (
    as_equal_series,
    as_inputs,
    as_series,
    check_columns,
    check_rows,
    typed_parts,
)
from sigmajax._problem.labels import warn_of_order
from sigmajax._problem.model import CheckedModel
from sigmajax._problem.padding import pad, trim
from sigmajax._problem.readings import MISFITS, either_reading, watching_labels
from sigmajax._problem.rounding import warn_of_rounding
from sigmajax._problem.usage import warn_of_stray_index, with_markers
from sigmajax._system.series import Series
from sigmajax._system.system import System
from sigmajax._xla import compiled, fuse, is_eager, static, tree_class
from sigmajax.rules._base import Rule
from sigmajax.rules._families import symmetric
from sigmajax.rules._iterated import Iterated as Iterating
from sigmajax.rules._square_root import SquareRoot

DEFAULT_RULE = symmetric(3)


@tree_class
class Problem:
    """A pytree, so a function of it compiles once for each computation, engine and size."""

    model: CheckedModel
    series: Series
    engine: Engine
    interior: bool = static(default=False)
    """Derivatives are only wanted away from singular covariances, which compiles faster."""
    prior_scale: float = 1.0
    """A factor on P0, by which the same compiled code shows what is owed to it."""

    @property
    def rule(self) -> Rule:
        """The rule of a single step."""
        return self.engine.rule

    def system(self, params: Any) -> System:
        """The model at these parameters."""
        system = self.model.system(params, self.rule, self.interior)
        return replace(system, prior=system.prior._replace(cov=self.prior_scale * system.prior.cov))

    def each(self, job: Job, params: Any, *more: Any) -> Any:
        """`job(engine, system, series, *more)` for each series, compiled."""
        return _each(self, params, more, job=job)

    def runner(self, params: Any) -> Each:
        """The means by which its engine runs a job of its own."""
        return lambda job: self.inside().each(job, params)

    def count_of_series(self) -> int:
        """How many are pooled, or 1."""
        return math.prod(self.series.ys.shape[:-2])

    def is_exact(self) -> bool:
        """Whether the filter is Kalman's, and approximates nothing."""
        return _is_exact(self.model, self.rule)

    def inside(self) -> "Problem":
        """The problem for an optimiser, which stays inside its constraints."""
        return replace(self, interior=True)

    def with_series(self, **changes: Any) -> "Problem":
        """The problem with these fields of its series changed."""
        return replace(self, series=replace(self.series, **changes))

    def with_tail(self) -> "Problem":
        """The problem whose states are predicted on after the last measurement."""
        return self.with_series(predicts_tail=True)

    def retraced(self, params: Any, integration: Integration, closed: bool = False) -> "Problem":
        """The problem with its differential equations integrated as asked, and perhaps `closed`."""
        source = self.model.source
        given = source.model, source.params(params), source.u, source.dtype
        return replace(self, model=CheckedModel.of(*given, integration, closed=closed))

    def padded(self, params: Any) -> "Problem":
        """In an eager call, the problem at a length for which code can be shared."""
        if not is_eager((self, params)):
            return self
        return replace(self, series=pad(self.series, jax.tree.structure(self.model)))

    def unpadded(self) -> "Problem":
        """The problem at the length that the user gave."""
        ragged = self.series.length if np.ndim(self.series.length) else None
        ys, inputs = trim(self.series, (self.series.ys, self.series.inputs), None)
        return self.with_series(ys=ys, inputs=inputs, length=ragged)


@compiled
def _each(problem: Problem, params: Any, more: Any, *, job: Job) -> Any:
    return problem.series.each(fuse(partial(job, problem.engine, problem.system(params))), *more)


def check_rule(rule: Any) -> Rule:
    """Refuse anything that is not a rule."""
    if not isinstance(rule, Rule):
        raise TypeError(f"rule must be a rule such as sj.rules.symmetric(3), got {rule!r}.")
    return rule


def _is_exact(model: CheckedModel, rule: Rule) -> bool:
    return not model.nonlinearity and rule._is_exact_if_affine(model.dimension)


def plain_engine(model: CheckedModel, asked: Rule) -> Plain:
    """The rule of a single step, and the form of its beliefs: roots if asked, or in float32."""
    bare = asked.rule if isinstance(asked, SquareRoot) else asked
    rule = model.outline.transition.suited(bare)
    lacking = [n for n in (model.dimension, model.n) if not rule._has_roots(n)]
    if lacking and bare is not asked:
        negative = rule._has_negative_weights(n := lacking[0])
        raise ValueError(
            f"rule: square_root cannot take {bare!r}, which "
            f"{'has negative weights' if negative else 'is not exact for quadratics'} in {n} "
            "dimensions. Use symmetric(3) or gauss_hermite."
        )
    few_digits = model.source.dtype == np.float32 and (not lacking or _is_exact(model, rule))
    return Plain(rule, Rooted if bare is not asked or few_digits else Dense)


def _engine(model: CheckedModel, asked: Rule) -> Engine:
    """The engine for a series, from the model and the rule that was asked for."""
    inner, iterations = (
        (asked.rule, asked.iterations) if isinstance(asked, Iterating) else (asked, 0)
    )
    engine: Engine = plain_engine(model, inner)
    exact = _is_exact(model, engine.rule)
    if model.outline.diffuse:
        if not exact:
            raise ValueError(
                f"diffuse needs the exact filter, but the rule {asked!r} is not exact for "
                "quadratics. Use the default rule."
            )
        engine = Diffuse(engine)
    if iterations and not exact:  # Or they would change nothing.
        engine = Iterated(engine, iterations)
    return engine


def _traced(
    model: Model,
    params: Any,
    series: Callable[[np.dtype], Series],
    typed: Any,
    integration: Integration | None,
) -> tuple[CheckedModel, Series, Any]:
    """A pandas Series among the parameters is an array, unless the model reads it by name."""

    def trace(params: Any, read: set[str]) -> tuple[CheckedModel, Series, Any]:
        frozen, dtype = as_params(params, typed)
        data, watched = series(dtype), watching_labels(params, read)
        checked = CheckedModel.of(model, frozen, data.example(), dtype, integration, watched)
        return checked, data, frozen

    if (labelled := by_label(params)) is None:
        return trace(params, set())
    return either_reading("params", partial(trace, params), lambda: trace(labelled, set()))


def _warn_of_inputs(model: CheckedModel, series: Series) -> None:
    warn_of_rounding(model, series)
    warn_of_stray_index(series, model.source.readers)


def build_problem_and_tree(
    model: Model,
    params: Any,
    ys: Any,
    inputs: Any,
    rule: Rule,
    integration: Integration | None = None,
) -> tuple[Problem, Any]:
    """Convert, check and trace the common arguments. Returns the problem and frozen parameters."""
    rule, is_list = check_rule(rule), isinstance(ys, list | tuple)

    def build(given: Series) -> tuple[Problem, Any]:
        def series(dtype: np.dtype) -> Series:
            return replace(given, ys=cast(given.ys, dtype))

        typed = typed_parts(ys) if is_list else [given.ys]
        checked, data, frozen = _traced(model, params, series, typed, integration)
        check_columns(data.ys, checked.d)
        if not isinstance(ys, Series):
            warn_of_order(ys, inputs)
        _warn_of_inputs(checked, given)
        data = with_markers(data, checked.source.readers, data.ys.ndim == 3 and not is_list)
        return Problem(checked, data, _engine(checked, rule)).padded(frozen), frozen

    try:
        return build(ys if isinstance(ys, Series) else as_series(ys, inputs))
    except MISFITS as error:
        if hasattr(params, "standard_errors"):
            raise TypeError("params must be parameters, got a Fit. Pass fit.params.") from error
        if (pool := as_equal_series(ys, inputs)) is None:
            raise
    return build(pool)


def build_problem(
    model: Model, params: Any, ys: Any, inputs: Any, rule: Rule
) -> tuple[Problem, Any]:
    """A problem, and only the parameters' leaves, so nothing else in them makes code compile."""
    problem, params = build_problem_and_tree(model, params, ys, inputs, rule)
    return problem, jax.tree.leaves(params)


def build_problem_without_data(
    model: Model, params: Any, steps: int, inputs: Any, name: str = "inputs"
) -> tuple[Problem, Any]:
    """As `build_problem`, for `steps` rows in which nothing has been measured."""
    warn_of_order(None, inputs, name)
    inputs = as_inputs(inputs, name)
    check_rows(inputs, (steps,), "of the steps", name)

    def first_row(dtype: np.dtype) -> Series:
        return Series(np.zeros((1, 1), dtype), inputs)  # type: ignore[arg-type]

    checked, data, params = _traced(model, params, first_row, None, None)
    check_size("steps", steps, checked.n + checked.d)
    data = Series(cast(np.full((steps, checked.d), np.nan), data.ys.dtype), inputs)
    _warn_of_inputs(checked, data)
    return Problem(checked, data, Plain(DEFAULT_RULE)).padded(params), jax.tree.leaves(params)
