"""What `fit` and `em` maximise: the log-likelihood plus any log-prior, as a function of z."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import positive_part
from sigmajax._model.state_space import LinearInParameters, Model
from sigmajax._model.stepping import Integration
from sigmajax._options import MOST_NUMBERS
from sigmajax._problem.arguments import with_fields
from sigmajax._problem.model import trace_prior
from sigmajax._problem.problem import Problem
from sigmajax._xla import (
    Closure,
    at_once,
    compiled,
    is_eager,
    namespace,
    staging,
    static,
    to_host,
    tree_class,
)
from sigmajax.estimation.gradients._score import (
    build_problem_to_differentiate,
)
from sigmajax.estimation.objective._curvature import information_by_differences
from sigmajax.estimation.objective._likelihood import Likelihood
from sigmajax.estimation.optimizers._loop import Point
from sigmajax.estimation.parameters._constraints import covariance
from sigmajax.estimation.parameters._layout import Layout, flatten, with_values
from sigmajax.estimation.parameters._matching import by_label
from sigmajax.rules._base import Rule

FEW_PARAMETERS = 40
"""Up to this many, a matrix of curvatures is worth its cost in every iteration."""

_VALUES_PER_TANGENT, _TANGENTS_PER_GRADIENT = 1.5, 2
"""What each parameter adds to a pass, in likelihoods, and what reverse mode adds, in those."""

_WORTH_THREADS = 0.02
"""Seconds for a pass. In a shorter one, Python's share cannot run beside another thread."""


@tree_class
class Objective:
    """A likelihood with a start, constraints and perhaps a prior.

    In an eager call its methods take and give NumPy arrays, and only passes over the data compile.
    """

    likelihood: Likelihood
    start: Any
    layout: Layout
    log_prior: Callable[[Any], Array] | None
    features: int = static(default=0)
    """The numbers that a pass with the information holds."""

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

    def jacobian(self, z: Array) -> Array:
        """The derivatives (entries, p) of `vector`."""
        return self.layout.jacobian(z, self.given)

    def free_directions(self, z: Array, directions: Array) -> Array:
        """The changes (p, k) of z that give these changes (entries, k) of the entries."""
        return self.layout.to_free_directions(z, self.given, directions)

    def closed(self) -> "Objective":
        """The objective with all the numbers that it reads as its leaves, even under `jit`."""
        if not staging():
            return self
        prior = self.log_prior and Closure.of(self.log_prior, self.start)
        return replace(self, likelihood=self.likelihood.closed(self.start), log_prior=prior)

    def prior_of(self, params: Any) -> Any:
        """The log-prior, or 0. It has no Jacobian term: the mode is that in natural units."""
        return 0 if self.log_prior is None else self.log_prior(params)

    def suits_scoring(self) -> bool:
        """Whether the information can be had, at a cost that is worth paying in every pass."""
        few = len(self.layout.free) <= FEW_PARAMETERS and self.features < MOST_NUMBERS
        return self.likelihood.has_forward_mode and few

    def size(self, z: Array) -> Array:
        """A change in each z that is large: 1 on a log scale, and otherwise its own magnitude."""
        xp = namespace(z)
        size = xp.maximum(xp.abs(z), xp.abs(self.layout.to_free(self.given)))
        return xp.where((self.layout.bounds.toward_bound(z) != 0) | (size == 0), 1, size)

    def value(self, z: Array) -> Array:
        """The objective at z."""
        return to_host(_value(self, z.astype(self.given.dtype)))

    def value_and_gradient(self, z: Array, method: str = "autodiff") -> Point:
        """The value and gradient at z, at a cost that does not grow with the size of z."""
        return to_host(_value_and_gradient(self, z.astype(self.given.dtype), gradient=method))

    def with_information(self, z: Array, method: str = "autodiff") -> Point:
        """The point z with its information: without forward mode, from the gradient's changes."""
        z, layout = z.astype(self.given.dtype), self.layout
        if not self.likelihood.has_forward_mode:
            point = self.value_and_gradient(z, method)
            information = information_by_differences(
                self.value_and_gradient, point, self.size(z), layout.bounds.curvature(z)
            )
            inaccurate = self.likelihood.is_inaccurate(self.params(z))
            return point._replace(information=information, inaccurate=inaccurate)

        line = self.line(z, self.jacobian(z))
        (value, gradient, information, inaccurate), prior = self._pass(line, method)
        if prior is not None:
            log_prior, slope, hessian = prior
            hessian = hessian + namespace(z).diag(slope * layout.bounds.curvature(z))
            value, gradient = value + log_prior, gradient + slope
            information = information + positive_part(-hessian)
        information = information + layout.boundary_curvature(z, gradient)
        return Point(z, value, gradient, information, inaccurate)

    def _pass(self, line: "Line", method: str) -> Any:
        """`_along`. Where that is slow, each half of some pooled series has a core of its own."""

        def run(likelihood: Likelihood) -> Any:
            return to_host(_along(likelihood, self.log_prior, line, gradient=method))

        shares = method == "autodiff" and is_eager((self, line)) and self.repays_threads()
        if not (halves := shares and self.likelihood.halves()):
            return run(self.likelihood)
        (first, prior), (second, _) = at_once(*(partial(run, half) for half in halves))
        return tuple(map(np.add, first, second)), prior

    def seconds_for_slopes(self) -> float:
        """In an eager call, what a pass of the default fit takes beyond the likelihood alone."""
        tangents = len(self.layout.free) if self.suits_scoring() else _TANGENTS_PER_GRADIENT
        return self.likelihood.seconds() * _VALUES_PER_TANGENT * tangents

    def repays_threads(self) -> bool:
        """In an eager call, whether passes are slow enough to be run side by side."""
        return self.likelihood.suits_threads and self.seconds_for_slopes() > _WORTH_THREADS

    def evaluate_as_in_fit(self, z: Array) -> Point:
        """Whichever of the last two the default fit of this model uses, and so has compiled."""
        return self.with_information(z) if self.suits_scoring() else self.value_and_gradient(z)

    def line(self, z: Array, directions: Array) -> "Line":
        """The parameters along these directions (entries, k) from z."""
        return Line(jax.tree.leaves(self.start), self.vector(z), directions, self.layout.held())


@tree_class
class Line:
    """Parameters that are linear in a step. No constraint comes into that, so one compilation
    serves a fit and all that follows it."""

    start: Any
    vector: Array
    directions: Array
    held: tuple[bool, ...] = static()

    def __call__(self, step: Array) -> Any:
        return with_values(self.vector + self.directions @ step, self.start, self.held)


@compiled
def prior_along(log_prior: Any, line: Line) -> tuple[Array, Array, Array]:
    """A log-prior with its gradient and Hessian, at the origin of a line."""
    zero = jnp.zeros_like(line.directions[0])

    def prior(step: Array) -> Array:
        return log_prior(line(step))

    return *jax.value_and_grad(prior)(zero), jax.hessian(prior)(zero)


@partial(compiled, repeats=4)
def _along(likelihood: Likelihood, log_prior: Any, line: Line, *, gradient: str) -> tuple[Any, Any]:
    point = likelihood.with_information(line, jnp.zeros_like(line.directions[0]), gradient)
    return point[1:], None if log_prior is None else prior_along(log_prior, line)


@partial(compiled, repeats=5)
def _value(objective: Objective, z: Array) -> Array:
    params = objective.params(z)
    return objective.likelihood.value(params) + objective.prior_of(params)


@partial(compiled, repeats=5)
def _value_and_gradient(objective: Objective, z: Array, *, gradient: str) -> Point:
    point = objective.likelihood.with_gradient(objective.params, z, gradient)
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
    """`Likelihood.blocked` at z."""
    return objective.likelihood.blocked(objective.params, z)


def build_objective(
    model: Model,
    params: Any,
    ys: Any,
    inputs: Any,
    rule: Rule,
    log_prior: Any,
    *,
    constraints: Any = None,
    fixed: Any = None,
    layout: Layout | None = None,
    scoring: bool = False,
) -> tuple[Objective, Problem]:
    """Validate the arguments that `fit`, `em` and `profile` share. A `layout` is an earlier fit's.

    For `scoring` in an eager call, the count of substeps is made an argument of the compiled code,
    which can then halve them too.
    """
    asked = Integration(adjustable=scoring and is_eager((params, ys, inputs)))
    given = with_fields(params)
    problem, params = build_problem_to_differentiate(model, params, ys, inputs, rule, asked)
    if layout is None:
        noises = ("Q", "R", "P0") if isinstance(model, LinearInParameters) else ()
        implied = dict.fromkeys(noises, covariance)
        constraints = by_label("constraints", constraints, given, params)
        layout = Layout(params, [implied, constraints], by_label("fixed", fixed, given, params))
        layout.check_start(params)
    prior = trace_prior(log_prior, params, given, problem.series.ys.dtype)
    likelihood, free = Likelihood(problem := problem.inside()), len(layout.free)
    features = free * likelihood.count_of_features(params, free)
    objective = Objective(likelihood, params, layout, prior, features)
    if asked.used and asked.adjustable and not objective.suits_scoring():
        problem = problem.retraced(params, Integration())
    return replace(objective, likelihood=Likelihood(problem)), problem
