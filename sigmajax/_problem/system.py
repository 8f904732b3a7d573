"""A `StateSpace` after validation: every part has a known shape and type."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import Gaussian, as_matrix, diagonal
from sigmajax._problem.covariance import Covariance
from sigmajax._problem.densities import Densities, Mixed
from sigmajax._problem.exposure import allowing_zero_exposure
from sigmajax._problem.model import CheckedModel
from sigmajax._problem.move import Move
from sigmajax._problem.series import Datum
from sigmajax.noise._density import Density
from sigmajax.noise._gaussian import NonAdditive, StateDependent
from sigmajax.rules._base import Rule
from sigmajax.rules._integrand import Disturbance, Integrand


class Row(NamedTuple):
    """The model at one row, with that row's measurement. Missing entries of y are zero."""

    f: Integrand
    Q: Covariance
    h: Integrand
    R: Covariance
    y: Array
    observed: Array
    inputs: tuple[Any, Any]
    """Those that f and h were given."""
    active: Array | bool
    """False in padding, where the state is to stay as it is."""
    densities: Densities | None
    """If some measurement is not Gaussian. R then holds the variances of those that are."""
    about: Any
    """As in `Series`."""

    def rules(self, rule: Rule) -> tuple[Rule, Rule]:
        """Those for f and for h at this row."""
        return rule._at(self.about, self.f.angles)


@dataclass(frozen=True)
class System:
    """The parts of a model in full shape. A covariance that is not one has become NaN."""

    f: Callable[[Array, Any], Array]
    h: Callable[[Array, Any], Array]
    Q: Callable[[Any], Covariance]
    R: Callable[[Any], Covariance]
    variances: Callable[[Array, Any], Array]
    """Unchecked, so each is NaN only if it reads an input that is."""
    models: tuple[Density | None, ...]
    prior: Gaussian
    d: int
    state_angles: tuple[int, ...]
    observation_angles: tuple[int, ...]
    interior: bool
    initial_sds: Array
    affine: tuple[bool, bool]
    """Whether f and h are to be given their exact moments."""
    is_diffuse: np.ndarray
    """For each state. The prior has zeros for those that are."""
    noise_in_f: Callable[[Any], Disturbance | None]
    """At a row's inputs. If there is one, f takes it after x, in one vector, and Q is zero."""
    start: Gaussian | None = None
    """What the first row adds to the diffuse states, in place of their flat prior."""

    @classmethod
    def of(cls, model: CheckedModel, params: Any, rule: Rule, interior: bool = False) -> "System":
        """The model at these parameters, for this rule. For `interior` see `Integrand`."""
        space, n, d = model.parts(params), model.n, model.d
        cov, models = (space.R.cov, space.R.models) if isinstance(space.R, Mixed) else (space.R, ())
        prior = Gaussian(space.m0, as_matrix(space.P0, n))
        exact = any(model.affine) and rule._is_exact_if_affine(model.dimension)
        Q = jnp.zeros((), space.m0.dtype) if model.noises else space.Q
        return cls(
            space.f,
            allowing_zero_exposure(space.h, models, space.m0),
            Covariance.of(Q, n, interior),
            Covariance.of(cov, d, interior),
            partial(_variances, cov, d),
            models,
            prior,
            d,
            space.state_angles,
            space.observation_angles,
            interior,
            initial_sds=jnp.sqrt(diagonal(lax.stop_gradient(prior.cov))),
            affine=model.affine if exact else (False, False),
            is_diffuse=np.isin(np.arange(n), model.diffuse),
            noise_in_f=_disturbance(space.Q),
        )

    def transition(self, u: Any) -> tuple[Integrand, Covariance]:
        """f and Q at the inputs u."""
        f = self._integrand(self.f, u, self.state_angles, persistent=True, affine=self.affine[0])
        return replace(f, noise=self.noise_in_f(u)), self.Q(u)

    def process_noise(self, x: Array, u: Any) -> Array:
        """The covariance of the next state given x, roughly if the noise passes through f."""
        f, Q = self.transition(u)
        if f.noise is None:
            return Q.at(x)
        root = Move.of(f, Q, x).root
        return root @ root.T

    def measurement(self, u: Any) -> tuple[Integrand, Covariance]:
        """h and R at the inputs u."""
        return self._integrand(self.h, u, self.observation_angles, affine=self.affine[1]), self.R(u)

    def _integrand(self, g: Any, u: Any, angles: tuple[int, ...], **traits: bool) -> Integrand:
        shared = {"interior": self.interior, "initial_sds": self.initial_sds}
        return Integrand(lambda x: g(x, u), angles, **shared, **traits)  # type: ignore[arg-type]

    def densities(self, u: Any) -> Densities | None:
        """The measurements' models at the inputs u, if some are not Gaussian."""
        return Densities(tuple(m and m.at(u) for m in self.models), self.d) if self.models else None

    def row(self, datum: Datum) -> Row:
        """The model at one row."""
        observed = ~jnp.isnan(datum.y)
        u = self._measured_inputs(datum, observed)
        (f, Q), (h, R) = self.transition(datum.u), self.measurement(u)
        if self.start is not None:
            f, Q = _with_added(f, Q, *(jnp.where(datum.first, part, 0) for part in self.start))
        return Row(
            f,
            Q,
            h,
            R,
            jnp.where(observed, datum.y, 0),
            observed,
            (datum.u, u),
            datum.active,
            self.densities(u),
            datum.about,
        )

    def _measured_inputs(self, datum: Datum, observed: Array) -> Any:
        """The inputs, with NaN replaced if it only reaches measurements that are missing."""
        if not any(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(datum.spare)):
            return datum.u
        variances = self.variances(self.prior.mean, datum.u)
        signal = self.h(self.prior.mean, datum.u)
        probe = signal + variances
        if densities := self.densities(datum.u):
            known = densities.with_variances(jnp.diag(variances))
            probe += known.map(lambda model, *entry: model.reads(*entry), datum.y, signal)
        probe = lax.stop_gradient(probe)
        harmless = ~jnp.any(observed & jnp.isnan(probe))
        return jax.tree.map(
            lambda u, s: jnp.where(harmless & jnp.isnan(u), s, u), datum.u, datum.spare
        )


def _disturbance(Q: Any) -> Callable[[Any], Disturbance | None]:
    if isinstance(Q, NonAdditive) and callable(Q.cov):
        return lambda u: Disturbance.of(Q.cov(u))
    constant = Disturbance.of(Q.cov) if isinstance(Q, NonAdditive) else None
    return lambda u: constant


def _with_added(f: Integrand, Q: Covariance, mean: Array, cov: Array) -> tuple[Any, Any]:
    return replace(f, function=lambda x: f.function(x) + mean), Q._replace(value=Q.value + cov)


def _variances(R: Any, d: int, x: Array, u: Any) -> Array:
    cov = R.cov(x, u) if isinstance(R, StateDependent) else R(u) if callable(R) else R
    return diagonal(as_matrix(cov, d, check=False))
