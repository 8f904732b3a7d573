"""What `fit` and `em` maximise: the log-likelihood plus any log-prior, as a function of z."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._model.checks import call, check_option
from sigmajax._model.state_space import LinearInParameters, Model
from sigmajax._problem.arguments import freeze, thaw
from sigmajax._problem.problem import Problem
from sigmajax._xla import Traced, hessian
from sigmajax.estimation._constraints import covariance
from sigmajax.estimation._layout import Layout
from sigmajax.estimation.gradients._score import GRADIENTS, forward_mode, pose_gradient
from sigmajax.estimation.optimizers._run import Point
from sigmajax.estimation.optimizers._scoring import positive_part
from sigmajax.inference._filter import total_log_likelihood
from sigmajax.rules._base import Rule

FEW_PARAMETERS = 40
"""Up to this many, a matrix of curvatures is worth its cost in every iteration."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """A problem with a start, constraints and perhaps a prior."""

    problem: Problem
    start: Any
    layout: Layout
    log_prior: Any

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
    ) -> "Objective":
        """Validate the arguments that `fit` and `em` share."""
        problem, params = pose_gradient(model, params, ys, inputs, rule)
        implied = None
        if isinstance(model, LinearInParameters):
            model(params)  # Refuses the wrong keys.
            implied = dict.fromkeys(("Q", "R", "P0"), covariance)
        layout = Layout(params, [implied, constraints], fixed)
        layout.check_start(params)
        return cls(problem.inside(), params, layout, freeze(log_prior))

    def params(self, z: Array) -> Any:
        """The parameters at z."""
        return self.layout.to_params(z, self.start)

    def count(self) -> Array:
        """The number of measurements."""
        ys = self.problem.series.ys
        return (~jnp.isnan(ys)).sum().astype(ys.dtype)

    def noise(self) -> Array:
        """A generous bound on the rounding error of the log-likelihood."""
        count = self.count() + 1
        return 10 * jnp.sqrt(jnp.finfo(count.dtype).eps * count)

    def prior_of(self, params: Any) -> Array:
        """The log-prior, or 0."""
        dtype = self.problem.series.ys.dtype
        if self.log_prior is None:
            return jnp.zeros((), dtype)
        value = jnp.asarray(call("log_prior", "(params)", *thaw((self.log_prior, params))), dtype)
        if value.shape != ():
            raise ValueError(f"log_prior must return a scalar, got shape {value.shape}. Sum it.")
        return value

    def prior(self, z: Array) -> Array:
        """The log-prior at z. It has no Jacobian term: the mode is that in natural units."""
        return self.prior_of(self.params(z))

    def traced(self) -> Traced:
        """As `Problem.traced`."""
        return self.problem.traced(self.start)

    def evaluate(self, z: Array, gradient: str, information: bool) -> Point:
        """The objective with its gradient by the given method, and perhaps its information."""
        args = self.problem, self.params, z
        if information and gradient == "autodiff":
            point = forward_mode(*args)
        else:
            point = GRADIENTS[gradient](*args)
        if information and point.information is None:
            point = point._replace(information=forward_mode(*args).information)
        value, slope = jax.value_and_grad(self.prior)(z)
        curvature = point.information if information else None
        if curvature is not None and self.log_prior is not None:
            curvature += positive_part(-jax.hessian(self.prior)(z))
        return Point(z, point.value + value, point.gradient + slope, curvature)

    def observed_information(self, z: Array) -> Array:
        """The negative Hessian in natural units, expressed in the coordinates of z."""
        centre, tangent = jax.linearize(lambda z: self.layout.to_vector(z, self.start), z)

        def value(step: Array) -> Array:
            params = self.layout.with_values(centre + tangent(step), self.start)
            return total_log_likelihood(self.problem, params) + self.prior_of(params)

        return -hessian(value, jnp.zeros_like(z), self.traced())


def check_settings(
    information: Any, tolerance: Any, defaults: tuple[float, float], dtype: Any
) -> Any:
    """Validate the options. Returns the tolerance, whose `defaults` are for float64 and float32."""
    check_option("information", information, ("observed", "expected", None))
    if tolerance is None:
        return defaults[dtype != jnp.float64]
    if not isinstance(tolerance, jax.core.Tracer) and not (
        jnp.isscalar(tolerance) and not isinstance(tolerance, str) and tolerance >= 0
    ):
        raise ValueError(f"tolerance must be a number that is not negative, got {tolerance!r}.")
    return tolerance
