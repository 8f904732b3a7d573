"""A model, its data and a rule: what nearly every public function starts from."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from sigmajax._model.checks import as_array, call, float_type
from sigmajax._model.state_space import Model, StateSpace
from sigmajax._problem.arguments import cast, freeze, is_array_like, is_number_list, thaw
from sigmajax._problem.series import Series, as_inputs, as_measurements, check_rows
from sigmajax._problem.system import System
from sigmajax._xla import Traced
from sigmajax.rules._base import Rule
from sigmajax.rules._families import symmetric

DEFAULT_RULE = symmetric(3)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A pytree, so that a function of it compiles once for each model, rule and shape."""

    model: Any
    series: Series
    rule: Rule = field(metadata={"static": True})
    interior: bool = field(default=False, metadata={"static": True})
    """Derivatives are only wanted away from singular covariances, which compiles faster."""

    def system(self, params: Any) -> System:
        """The validated model at these parameters."""
        ys = self.series.ys
        space = state_space(self.model, params)
        system = System.of(space, self.series.example(), ys.dtype, interior=self.interior)
        if ys.shape[-1] != system.d:
            advice = " Time goes first: transpose ys." if ys.shape[-2] == system.d else ""
            if system.d == 1 and ys.ndim == 2:
                advice += " Pooled series have shape (B, T, 1)."
            raise ValueError(
                f"ys must have shape (T, {system.d}), as h returns {system.d} values, but has "
                f"{ys.shape[-2]} rows of {ys.shape[-1]}.{advice}"
            )
        return system

    def traced(self, params: Any) -> Traced:
        """The user's own code, to be asked which modes of differentiation it allows."""

        def run(params: Any, u: Any) -> Any:
            system = self.system(params)
            x = system.prior.mean
            return system.f(x, u), system.h(x, u), system.Q(u), system.R(u)

        return Traced.of(run, params, self.series.example())[0]

    def inside(self) -> "Problem":
        """The same problem for an optimiser, which stays inside its constraints."""
        return dataclasses.replace(self, interior=True)


def state_space(model: Any, params: Any) -> StateSpace:
    """Apply a frozen model to frozen parameters."""
    model, params = thaw(model), thaw(params)
    if isinstance(model, StateSpace):
        if params is not None:
            raise TypeError(
                "params must be None when the model is a StateSpace. To estimate parameters, pass "
                "a function from params to a StateSpace."
            )
        return model
    space = call("model", "(params)", model, params)
    if not isinstance(space, StateSpace):
        raise TypeError(f"model must return a StateSpace, got {type(space).__name__}.")
    return space


def as_model(model: Any) -> Any:
    """A model that can be passed to compiled code."""
    if isinstance(model, StateSpace):
        parts = {name: getattr(model, name) for name in ("Q", "R", "m0", "P0")}
        arrays = {k: as_array(k, v) for k, v in parts.items() if not (callable(v) or v is None)}
        model = dataclasses.replace(model, **arrays)
    return freeze(model)


def as_params(params: Any, *others: Any) -> tuple[Any, np.dtype]:
    """Frozen parameters as float arrays, and the type that they and `others` call for."""

    def is_leaf(node: Any) -> bool:
        return node is not params and is_number_list(node)

    def convert(leaf: Any) -> Any:
        return as_array("params", leaf) if hasattr(leaf, "__array__") else leaf

    arrays = jax.tree.map(convert, params)
    dtype = float_type(arrays, others)
    params = arrays

    def to_float(leaf: Any) -> Any:
        numeric = is_array_like(leaf) or isinstance(leaf, list)
        return cast(as_array("params", leaf), dtype) if numeric else leaf

    return freeze(jax.tree.map(to_float, params, is_leaf=is_leaf)), dtype


def check_rule(rule: Any) -> Rule:
    """Refuse anything that is not a rule."""
    if not isinstance(rule, Rule):
        raise TypeError(f"rule must be a rule such as sj.rules.symmetric(3), got {rule!r}.")
    return rule


def pose(
    model: Model, params: Any, ys: Any, inputs: Any, rule: Rule, *, pooled: bool = False
) -> tuple[Problem, Any]:
    """Validate and convert the common arguments. Returns the problem and the parameters."""
    measurements, inputs = as_measurements(ys, pooled), as_inputs(inputs)
    check_rows(inputs, measurements.shape[:-1], "row of ys (which has time first)")
    params, dtype = as_params(params, None if isinstance(ys, list | tuple) else measurements)
    series = Series(cast(measurements, dtype), inputs)
    return Problem(as_model(model), series, check_rule(rule)), params
