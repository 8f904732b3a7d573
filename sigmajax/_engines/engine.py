"""What the library asks of an engine, which takes a system through a whole series."""

import abc
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import jax.numpy as jnp
from jax import lax

from sigmajax._engines.results import (
    Disturbances,
    Keep,
    Rows,
    Smoothing,
    Sweep,
    keep_nothing,
    minus_infinity_if_failed,
)
from sigmajax._linalg import Gaussian, diagonal, symmetrize
from sigmajax._system.measurement import Hold
from sigmajax._system.series import Series
from sigmajax._system.system import Row, Step, System
from sigmajax._xla import tree_class
from sigmajax.rules._base import Rule

Job: TypeAlias = Callable[..., Any]
"""A function of an engine, a system and one series."""

Each: TypeAlias = Callable[[Job], Any]
"""Runs a job on every series of a problem, as compiled code of its own."""


def sound(state: Gaussian, failed: Any) -> Gaussian:
    """A state for the user: symmetric, or NaN if its row has failed.

    A covariance that has lost all its digits may have a variance below zero, which is given as 0.
    """
    cov = symmetrize(state.cov)
    negative = diagonal(cov) < 0
    parts = state.mean, cov - lax.stop_gradient(jnp.where(negative[:, None] | negative, cov, 0))
    return Gaussian(*(jnp.where(failed, jnp.nan, part) for part in parts))


class Engine(abc.ABC):
    """A pytree. It must give the first four members, and the others follow or do nothing."""

    rule: Rule
    """The rule of a single step."""

    @abc.abstractmethod
    def sweep(self, system: System, series: Series, keep: Keep = keep_nothing) -> Sweep:
        """Filter one series, and `keep(row, step)` for every row."""

    @abc.abstractmethod
    def smooth(self, system: System, series: Series, keep: Keep = keep_nothing) -> Smoothing:
        """Filter one series, and go back over it."""

    @abc.abstractmethod
    def disturbances(self, system: System, series: Series) -> Disturbances:
        """Smooth the noises of one series."""

    def terms(self, system: System, series: Series) -> Sweep:
        """A sweep that keeps each row's term of the log-likelihood."""
        found = self.sweep(system, series, lambda _, step: step.update.log_likelihood)
        return found._replace(kept=minus_infinity_if_failed(found.kept))

    def features(self, system: System, series: Series, hold: Hold) -> Sweep:
        """A sweep that keeps each row's `Update.features`."""
        return self.sweep(system, series, lambda _, step: step.update.features(hold))

    def filter(self, system: System, series: Series) -> Sweep:
        """A sweep that keeps `Rows`."""

        def keep(row: Row, step: Step) -> Rows:
            update, failed = step.update, ~jnp.isfinite(step.update.log_likelihood)
            outlook = row.measurement.outlook(update)
            return Rows(sound(update.state.plain(), failed), update.prior.plain(), outlook, failed)

        return self.sweep(system, series, keep)

    def look_ahead(self, system: System, series: Series, steps: int) -> Sweep:
        """A sweep that keeps an `Ahead`. One that uses later rows has none."""
        raise NotImplementedError

    def first_pass(self, system: System, series: Series, keep: Keep) -> Sweep:
        """The plain sweep from which all else starts, in which to look for a row that fails."""
        return self.sweep(system, series, keep)

    def explain(self, each: Each) -> str | None:
        """Why the log-likelihood is -inf, though no row of the first pass has failed."""
        return None

    def settle(self, series: Series, each: Each) -> Series:
        """In an eager call, the series with any work done that all passes share. It may warn."""
        return series

    def is_inaccurate(self, each: Each) -> Any:
        """`Sweep.inaccurate` of any series, from a pass of its own if that is needed."""
        return False

    def simplified(self, flag: Any) -> Self:
        """If the flag is true, an engine that is rougher and safer, in the same compiled code."""
        return self

    def passes(self) -> int:
        """Roughly how many plain sweeps one of its own costs."""
        return 1

    def runs_in_turn(self, series: Series) -> bool:
        """Whether these pooled series are too few to repay compiling it for vector lanes."""
        return False

    @property
    def in_roots(self) -> bool:
        """Whether its filter carries roots."""
        return False

    def as_rule(self) -> Rule:
        """The `rule` argument that asks for it."""
        return self.rule


@tree_class
class Wrapper(Engine):
    """An engine that runs another."""

    inner: Engine

    @property
    def rule(self) -> Rule:  # type: ignore[override]
        return self.inner.rule

    @property
    def in_roots(self) -> bool:
        return self.inner.in_roots

    def as_rule(self) -> Rule:
        return self.inner.as_rule()
