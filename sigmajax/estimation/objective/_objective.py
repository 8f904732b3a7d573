"""What `fit` and `em` maximise: the log-likelihood plus any log-prior, as a function of z."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import positive_part
from sigmajax._model.state_space import LinearInParameters, Model
from sigmajax._model.stepping import Integration
from sigmajax._problem.arguments import with_fields
from sigmajax._problem.labels import in_order_of
from sigmajax._problem.model import trace_prior
from sigmajax._problem.problem import Problem
from sigmajax._xla import compiled, is_eager, namespace, to_host
from sigmajax.estimation.gradients._score import (
    GRADIENTS,
    build_problem_to_differentiate,
    forward_mode,
)
from sigmajax.estimation.gradients._singular import blocked
from sigmajax.estimation.objective._curvature import information_by_differences
from sigmajax.estimation.optimizers._loop import Point
from sigmajax.estimation.parameters._constraints import covariance
from sigmajax.estimation.parameters._layout import Layout, flatten, with_values
from sigmajax.inference._runs import total_log_likelihood
from sigmajax.inference.smoothing._iterating import is_unsettled
from sigmajax.rules._base import Rule
from sigmajax.rules._iterated import Iterated

FEW_PARAMETERS = 40
"""Up to this many, a matrix of curvatures is worth its cost in every iteration."""

_ROUNDING_MARGIN = 10
"""The factor by which the error of a log-likelihood may exceed its usual size."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """A problem with a start, constraints and perhaps a prior.

    In an eager call its methods take and give NumPy arrays, and only passes over the data compile.
    """

    problem: Problem
    start: Any
    layout: Layout
    log_prior: Callable[[Any], Array] | None

    @classmethod
    def of(
        cls,
        model: Model,
        params: Any,
        ys: Any,
        inputs: Any,
        rule: Rule,
        constraints: Any,
        fixed: Any,
        log_prior: Any,
        *,
        scoring: bool = False,
        layout: Layout | None = None,
    ) -> "Objective":
        """Validate the arguments that `fit`, `em` and `profile` share.

        For `scoring` in an eager call, the count of substeps is made an argument of the compiled
        code, which can then halve them too.
        """
        asked = Integration(adjustable=scoring and is_eager((params, ys, inputs)))
        given = with_fields(params)
        problem, params = build_problem_to_differentiate(model, params, ys, inputs, rule, asked)
        implied = None
        if isinstance(model, LinearInParameters):
            implied = dict.fromkeys(("Q", "R", "P0"), covariance)
        if layout is None:
            layout = Layout(params, [implied, constraints], in_order_of(given, fixed))
            layout.check_start(params)
        prior = trace_prior(log_prior, params, given, problem.series.ys.dtype)
        objective = cls(problem.inside(), params, layout, prior)
        if asked.used and asked.adjustable and not objective.suits_scoring():
            return replace(objective, problem=objective.problem.retraced(params, Integration()))
        return objective

    def halved(self) -> "Objective":
        """The same with twice the substeps in its differential equations."""
        asked = Integration(2, self.problem.model.source.integration.adjustable)
        return replace(self, problem=self.problem.retraced(self.start, asked))

    @property
    def given(self) -> Array:
        """The entries of the start."""
        return flatten(self.start)

    def vector(self, z: Array) -> Array:
        """The entries at z."""
        return self.layout.to_vector(z.astype(self.given.dtype), self.given)

    def params(self, z: Array) -> Any:
        """The parameters at z."""
        return with_values(self.vector(z), self.start, self.layout.held())

    def count(self) -> Array:
        """The number of measurements."""
        ys = to_host(self.problem.series.ys)
        return (ys == ys).sum().astype(ys.dtype)

    def rounding(self) -> Array:
        """A generous bound on the rounding error of the log-likelihood.

        The rows' errors add like a random walk, and a row may lose half its digits.
        """
        count = self.count() + 1
        return _ROUNDING_MARGIN * (np.finfo(count.dtype).eps * count) ** 0.5

    def prior_of(self, params: Any) -> Any:
        """The log-prior, or 0. It has no Jacobian term: the mode is that in natural units."""
        return 0 if self.log_prior is None else self.log_prior(params)

    def suits_scoring(self) -> bool:
        """Whether the information can be had, at a cost that is worth paying in every pass."""
        return self.problem.model.forward and len(self.layout.free) <= FEW_PARAMETERS

    def size(self, z: Array) -> Array:
        """A change in each z that is large: 1 on a log scale, and otherwise its own magnitude."""
        xp = namespace(z)
        size = xp.maximum(xp.abs(z), xp.abs(self.layout.to_free(self.given)))
        return xp.where((self.layout.toward_bound(z) != 0) | (size == 0), 1, size)

    def value(self, z: Array) -> Array:
        """That at z."""
        return to_host(_value(self, z.astype(self.given.dtype)))

    def value_and_gradient(self, z: Array, method: str = "autodiff") -> Point:
        """Those at z, at a cost that does not grow with the number of parameters."""
        return to_host(_value_and_gradient(self, z.astype(self.given.dtype), gradient=method))

    def is_unsettled(self, z: Array) -> Any:
        """As `Point.unsettled`, from a pass of its own."""
        return is_unsettled(self.problem, jax.tree.leaves(self.params(z)))

    def can_be_plain(self, method: str) -> bool:
        """Whether the next method can be asked for the plain rule within `rules.iterated`."""
        return isinstance(self.problem.rule, Iterated) and method == "autodiff"

    def value_gradient_and_information(
        self, z: Array, method: str = "autodiff", plain: Any = False
    ) -> Point:
        """Those at z. Without forward mode, differences of the gradient give the information."""
        z, layout = z.astype(self.given.dtype), self.layout
        if not self.problem.model.forward:
            point = self.value_and_gradient(z, method)
            information = information_by_differences(
                self.value_and_gradient, point, self.size(z), layout.transform_curvature(z)
            )
            return point._replace(information=information, unsettled=self.is_unsettled(z))

        where = jax.tree.leaves(self.start), self.vector(z), layout.jacobian(z)
        plain = namespace(plain).asarray(plain) if self.can_be_plain(method) else None
        (value, gradient, information, unsettled), prior = to_host(
            _along(self.problem, self.log_prior, *where, plain, held=layout.held(), gradient=method)
        )
        if prior is not None:
            log_prior, slope, hessian = prior
            hessian = hessian + namespace(z).diag(slope * layout.transform_curvature(z))
            value, gradient = value + log_prior, gradient + slope
            information = information + positive_part(-hessian)
        if layout.covariances():
            information = information + layout.rank_curvature(z, gradient)
        return Point(z, value, gradient, information, unsettled)

    def evaluate_as_in_fit(self, z: Array) -> Point:
        """Whichever of the last two the default fit of this model uses, and so has compiled."""
        if self.suits_scoring():
            return self.value_gradient_and_information(z)
        return self.value_and_gradient(z)


@partial(compiled, repeats=4)
def _along(
    problem: Problem,
    log_prior: Any,
    start: Any,
    vector: Array,
    directions: Array,
    plain: Any,
    *,
    held: tuple[bool, ...],
    gradient: str,
) -> tuple[Any, Any]:
    """The derivatives of the likelihood and of the prior at `vector`, along `directions`.

    Constraints do not come into this, so one compilation serves a fit and all that follows it.
    """
    zero = jnp.zeros_like(directions[0])

    def to_params(step: Array) -> Any:
        return with_values(vector + directions @ step, start, held)

    if gradient == "autodiff":
        point = forward_mode(problem, to_params, zero, plain is not None and plain)
    elif (point := GRADIENTS[gradient](problem, to_params, zero)).information is None:
        point = Point(*point[:3], *forward_mode(problem, to_params, zero)[3:])
    if log_prior is None:
        return point[1:], None

    def prior(step: Array) -> Array:
        return log_prior(to_params(step))

    return point[1:], (*jax.value_and_grad(prior)(zero), jax.hessian(prior)(zero))


@partial(compiled, repeats=5)
def _value(objective: Objective, z: Array) -> Array:
    params = objective.params(z)
    return total_log_likelihood(objective.problem, params) + objective.prior_of(params)


@partial(compiled, repeats=5)
def _value_and_gradient(objective: Objective, z: Array, *, gradient: str) -> Point:
    point = GRADIENTS[gradient](objective.problem, objective.params, z)
    if objective.log_prior is None:
        return point
    value, slope = jax.value_and_grad(lambda z: objective.prior_of(objective.params(z)))(z)
    return Point(z, point.value + value, point.gradient + slope)


@compiled
def priors_along(log_prior: Callable[[Any], Array], iterates: Any) -> Array:
    """The log-prior at each of the parameters that are stacked along a leading axis."""
    return jax.vmap(log_prior)(iterates)


@compiled
def blocked_at(objective: Objective, z: Array) -> Array:
    """Which of P0, Q and R lack an inverse that EM and Fisher's identity need."""
    return blocked(objective.problem, objective.params, z)
