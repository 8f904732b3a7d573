"""A new kind of measurement, engine or constraint is one class, and one line where it is chosen."""

from dataclasses import replace

import jax
import numpy as np
from reference import NILE, NILE_OPTIMUM, close

import sigmajax as sj
from sigmajax._engines.engine import Engine
from sigmajax._engines.results import keep_nothing
from sigmajax._problem import parts, problem
from sigmajax._system.kalman import GaussianMeasurement
from sigmajax._xla import namespace, tree_class
from sigmajax.estimation.parameters._tie import Tie


def everything(ys):
    given = sj.models.local_level, NILE_OPTIMUM, ys
    fit = sj.fit(*given, constraints=sj.positive)
    return (
        sj.log_likelihood(*given),
        sj.smooth(*given).means,
        np.nan_to_num(sj.residuals(*given)),
        fit.params,
    )


@tree_class
class Halved(GaussianMeasurement):
    """What is recorded is twice the measurement."""

    def in_row(self, datum):
        return super().in_row(datum._replace(y=datum.y / 2))


def test_a_measurement(monkeypatch):
    expected = everything(NILE)
    monkeypatch.setattr(parts, "GaussianMeasurement", Halved)
    close(everything(2 * NILE), expected, 1e-6)


@tree_class
class Thinned(Engine):
    """The inner engine on every other row."""

    inner: Engine

    @property
    def rule(self):
        return self.inner.rule

    def thin(self, series):
        odd = np.arange(len(series.ys))[:, None] % 2
        return replace(series, ys=jax.numpy.where(odd, np.nan, series.ys))

    def sweep(self, system, series, keep=keep_nothing):
        return self.inner.sweep(system, self.thin(series), keep)

    def smooth(self, system, series, keep=keep_nothing):
        return self.inner.smooth(system, self.thin(series), keep)

    def disturbances(self, system, series):
        return self.inner.disturbances(system, self.thin(series))


def test_an_engine(monkeypatch):
    expected, usual = (
        everything(np.where(np.arange(100)[:, None] % 2, np.nan, NILE)),
        problem._engine,
    )
    monkeypatch.setattr(problem, "_engine", lambda *given: Thinned(usual(*given)))
    close(everything(NILE), expected, 1e-6)


class Steps(Tie):
    """The first entry, and the positive step to each next."""

    def __init__(self, entries, fixed):
        self.entries = self.source = self.free = entries
        self.fixed, self.high = fixed, np.full(len(entries), np.inf)
        self.low = np.where(np.arange(len(entries)), 0, -np.inf)

    def forward(self, coordinates, given):
        return coordinates.cumsum()

    def inverse(self, block):
        return namespace(block).diff(block, prepend=0)

    def jacobian(self, coordinates, given):
        return np.tri(len(coordinates))


class Increasing(sj.Constraint):
    def _blocks(self, name, entries):
        return [entries], entries

    def _tie(self, block, fixed):
        return Steps(block, fixed)


def test_a_constraint():
    """Isotonic regression pools the two means that are out of order."""

    def means(m):
        return sj.StateSpace(lambda x, u: x, lambda x, u: x + m, 0.0, 1.0, 0.0, 0.0)

    ys = np.random.default_rng(0).normal([0, 3, 2], size=(50, 3))
    fit = sj.fit(means, np.arange(3.0), ys, constraints=Increasing("increasing", -np.inf, np.inf))
    assert fit.status == sj.Status.BOUNDARY
    close(fit.params, np.array([ys[:, 0].mean(), *[ys[:, 1:].mean()] * 2]), 1e-6)
    close(fit.standard_errors[:2], np.array([50, 100]) ** -0.5, 1e-4)
