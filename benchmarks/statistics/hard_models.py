"""Models on which fits commonly go wrong."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sigmajax as sj


class Case(NamedTuple):
    model: Any
    truth: dict
    rows: int
    inputs: Any = None
    series: int = 0
    rule: Any = sj.rules.symmetric(3)
    signed: tuple = ()
    """The parameters that are not positive."""
    start: Any = None
    """By default each parameter starts up to a decade from the truth."""
    lengths: tuple = ()
    """If there are any, the trials take these many rows in turn."""

    def constraints(self):
        return {name: sj.positive for name in self.truth if name not in self.signed}

    def scaled(self, factor, **powers):
        """With data that many times as large, and the same start."""
        truth = {name: x * factor ** powers.get(name, 0) for name, x in self.truth.items()}
        return self._replace(truth=truth)

    def shared(self):
        """The arguments that go with the data. Pooled series all have the same inputs."""
        pooled = self.series and self.inputs is not None
        inputs = np.stack([self.inputs] * self.series) if pooled else self.inputs
        return {"inputs": inputs, "rule": self.rule}

    def simulate(self, seed):
        def one(key):
            return sj.simulate(key, self.model, self.truth, self.rows, inputs=self.inputs)[1]

        key = jax.random.key(seed)
        if not self.series:
            rows = self.lengths[seed % len(self.lengths)] if self.lengths else None
            return np.asarray(one(key))[:rows]
        return np.stack([one(part) for part in jax.random.split(key, self.series)])


def _first(x, u):
    return x[0]


def tank(p):
    def f(x, u):
        return jnp.minimum(p["a"] * x + p["b"] * u, 10.0)

    return sj.StateSpace(f, _first, p["q"], p["r"], 5.0, 0.1)


def oscillator(p):
    def drift(x, u):
        return jnp.array([x[1], -p["k"] * jnp.sin(x[0]) - p["c"] * x[1]])

    f, Q = sj.discretize(drift, jnp.array([0.0, p["q"]]), 0.1, reference=[0.0, 0.0])
    return sj.StateSpace(f, _first, Q, p["r"], [1.0, 0.0], 0.01)


def stiff(p):
    """A fast store that drains into a slow one, which is measured. Their rates differ 100-fold."""

    def drift(x, u):
        inflow = p["fast"] * x[0]
        return jnp.array([u - inflow, inflow - p["slow"] * x[1] / (1 + 0.1 * x[1] ** 2)])

    f, _ = sj.discretize(drift, 0.0, 0.1, substeps=10)
    return sj.StateSpace(f, lambda x, u: x[1], jnp.array([0.0, p["q"]]), p["r"], [0.0, 0.0], 1e-4)


def tone(p):
    """The likelihood of a frequency has a side lobe every cycle."""

    def h(x, t):
        return x + p["size"] * jnp.sin(p["frequency"] * t)

    return sj.StateSpace(lambda x, t: 0.7 * x, h, p["q"], 0.1, 0.0, 0.2)


def subjects(p):
    """Each series has a constant level of its own, and a deviation from it that decays."""

    def f(x, u):
        return x * jnp.array([1, jnp.exp(-p["rate"])])

    Q, m0, P0 = (jnp.array(pair) for pair in ([0, p["q"]], [p["mean"], 3], [p["spread"] ** 2, 0]))
    return sj.StateSpace(f, lambda x, u: x.sum(), Q, p["r"], m0, P0)


def drifting(p):
    return sj.StateSpace(lambda x, u: x, _first, p["q"], p["r"], 0.0, 1.0)


def forced(p):
    def f(x, u):
        return p["a"] * jnp.tanh(x) + u @ p["gains"]

    return sj.StateSpace(f, _first, p["q"], p["r"], 0.0, 0.1)


def clearing(p):
    """Each subject has its own rate and level, and is measured precisely."""

    def h(x, t):
        return p["level"] * jnp.exp(x[0] - p["rate"] * jnp.exp(x[1]) * t)

    return sj.StateSpace(lambda x, t: x, h, 0.0, p["sd"] ** 2, [0.0, 0.0], p["spread"] ** 2)


def cases(p):
    def f(x, u):
        return jnp.exp(-p["rate"]) * x

    def h(x, u):
        return x + jnp.log(p["mean"])

    return sj.StateSpace(f, h, p["q"], sj.noise.poisson(), 0.0, 0.1)


def harvested(p):
    def drift(x, u):
        return p["growth"] * x * (1 - x / p["capacity"]) - u * x

    f, Q = sj.discretize(drift, p["q"], 0.5, substeps=2)
    return sj.StateSpace(f, _first, Q, p["r"], 5.0, 0.1)


_CHARGES = np.linspace(0, 1, 51)
_VOLTAGES = 3.3 + 0.2 * _CHARGES + 5e-4 * np.random.default_rng(0).normal(size=51)


def battery(p):
    """Its voltage comes from a measured table, with the noise of that measurement left in."""

    def h(x, current):
        return jnp.interp(x, _CHARGES, _VOLTAGES) + p["resistance"] * current

    return sj.StateSpace(lambda x, i: x + i / 500 / p["capacity"], h, 1e-8, p["r"], 0.9, 1e-4)


def factors(p):
    """Two autoregressions behind six series. The first series loads on the first alone."""
    loadings = jnp.stack([p["first"], jnp.append(0, p["second"])], 1)
    memory = jnp.tanh(p["memory"])
    P0 = 1 / (1 - memory**2)
    return sj.StateSpace(
        lambda x, u: memory * x, lambda x, u: loadings @ x, 1.0, p["r"], jnp.zeros(2), P0
    )


def arma(p):
    """In Harvey's form, with a stationary start."""
    ar, shock = p.get("ar", jnp.zeros(0)), jnp.append(1.0, p["ma"])
    first = jnp.pad(ar, (0, len(shock) - len(ar)))

    def f(x, u):
        return first * x[0] + jnp.append(x[1:], 0.0)

    Q, m0 = p["v"] * jnp.outer(shock, shock), np.zeros(len(shock))
    return sj.StateSpace(f, _first, Q, 0.0, m0, sj.stationary(f, Q, guess=m0).cov)


def _short_arma(**coefficients):
    truth = {name: np.array(x) for name, x in coefficients.items()}
    start = {name: 0 * x for name, x in truth.items()} | {"v": 1.0}
    lengths = 20, 30, 40, 50
    return Case(arma, truth | {"v": 1.0}, 50, signed=tuple(truth), start=start, lengths=lengths)


_FACTORS = {
    "first": np.array([0.9, 0.7, -0.5, 0.3, 0.6, 0.1]),
    "second": np.array([0.5, 0.6, 0.8, -0.4, 0.7]),
    "memory": np.array([1.0, 0.5]),
    "r": np.full(6, 0.4),
}
_FROM_ZERO = {name: 0 * x for name, x in _FACTORS.items()} | {"r": np.ones(6)}
_SINGULAR = {
    "Factors from zero": Case(
        factors, _FACTORS, 150, signed=("first", "second", "memory"), start=_FROM_ZERO
    ),
    "Differenced noise": _short_arma(ma=[-1.0]),
    "ARMA(1, 1)": _short_arma(ar=[0.7], ma=[0.4]),
    "ARMA(1, 2)": _short_arma(ar=[0.6], ma=[0.5, 0.4]),
}
"""Their information is singular at the start, and often at the optimum."""

_LOTKA = {"alpha": 0.52, "beta": 0.025, "gamma": 0.81, "delta": 0.024, "sd_q": 0.18, "sd_r": 0.05}
_FORCES = np.random.default_rng(0).normal(size=(300, 12))

CASES = {
    "Saturating": Case(
        tank, {"a": 0.9, "b": 0.8, "q": 0.02, "r": 0.1}, 300, 1 + 0.6 * np.sin(np.arange(300) / 15)
    ),
    "Oscillating": Case(oscillator, {"k": 4.0, "c": 0.3, "q": 0.1, "r": 0.003}, 200),
    "Stiff": Case(
        stiff,
        {"fast": 20.0, "slow": 0.2, "q": 1e-4, "r": 1e-4},
        200,
        0.5 * (np.arange(200) % 20 < 6),
    ),
    "Multimodal": Case(tone, {"size": 1.0, "frequency": 0.3, "q": 0.1}, 60, np.arange(60.0)),
    "Short": Case(sj.models.lotka_volterra, _LOTKA, 20),
    "Pooled": Case(
        subjects, {"mean": 5.0, "spread": 1.0, "rate": 0.4, "q": 0.1, "r": 0.1}, 10, series=20
    ),
    "Near a bound": Case(drifting, {"q": 0.002, "r": 1.0}, 100),
    "Many parameters": Case(
        forced, {"a": 0.8, "gains": np.linspace(0.1, 0.4, 12), "q": 0.1, "r": 0.1}, 300, _FORCES
    ),
    "Iterated": Case(
        clearing,
        {"level": 20.0, "rate": 0.3, "sd": 0.2, "spread": 0.3},
        5,
        np.array([0.5, 1, 2, 4, 8]),
        series=12,
        rule=sj.rules.iterated(),
    ),
    "Counts": Case(cases, {"rate": 0.3, "mean": 4.0, "q": 0.15}, 200),
    "Differential equation": Case(
        harvested,
        {"growth": 1.0, "capacity": 10.0, "q": 0.1, "r": 0.05},
        150,
        0.5 * (np.arange(150) % 30 < 12),
    ),
    "Table": Case(battery, {"capacity": 1.0, "resistance": 0.1, "r": 1e-6}, 300, _FORCES[:, 0] - 1),
}
for name, case in _SINGULAR.items():
    CASES[name] = case
    for label, factor in (("1e-3", 1e-3), ("1e3", 1e3)):
        CASES[f"{name} x {label}"] = case.scaled(factor, first=1, second=1, r=2, v=2)
