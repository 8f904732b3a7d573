"""A model with one state in which each feature has an effect, and its answers in plain NumPy.

The next state is a x + c + g(x) w, with w ~ N(0, v). The filter here is written from the
definitions, for the cubature rule, and shares no code with the library.
"""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from scipy import special

import sigmajax as sj

STATE, IN_F, BEFORE, DENSITY, ITERATED, POOLED, ROOTS, DIFFUSE = FEATURES = (
    "Noise that depends on the state",
    "`noise.nonadditive`",
    "`discretize`, with `before`",
    "Measurements that are not Gaussian",
    "`rules.iterated`",
    "Pooled series",
    "`rules.square_root`",
    "A diffuse start",
)
PROPORTIONAL, IDENTITY, LINEAR = "proportional", "identity", "linear"
LIMIT, SHARE, DOSE, RATE, FLAT = 1.5, 0.3, 0.5, 0.3, 1e9
"""Of the sensor, of the proportional noise, of each row's jump and decay, and a flat variance."""

Z = np.linspace(-9, 9, 361)
WEIGHTS = np.exp(-(Z**2) / 2) / np.exp(-(Z**2) / 2).sum()


def data(features):
    rng, k = np.random.default_rng(2), np.arange(24)
    wave = 1.5 * np.sin(k / 3) + 0.5 * (-1) ** k  # The zigzag keeps r away from zero.
    series = [wave + 0.8 * rng.normal(size=24), 1 - wave[:12] + 0.8 * rng.normal(size=12)]
    series[0][[0, 7, 23]] = np.nan
    if DENSITY in features:
        series = [np.minimum(ys, LIMIT) for ys in series]
    if IDENTITY in features:
        series = [np.round(5 * ys + 25) for ys in series]
    return series[: 1 + (POOLED in features)]


def signal(features, r, x, xp=np):
    bent = x if LINEAR in features else x + 0.5 * xp.sin(x)
    return 4 * bent + 60 * r if IDENTITY in features else bent


def gain(features, x, xp=np):
    through_f = 1.2 + xp.sin(x) / 3 if IN_F in features else 1
    return through_f * (1 + (STATE in features) * x**2 / 4) ** 0.5


def model_with(features):
    """As a user would write it."""

    def dynamics(q):
        f, Q = lambda x, u: 0.8 * x, q
        if BEFORE in features:
            f, Q = sj.discretize(lambda x, u: -RATE * x, q, dt=1.0, before=lambda x, u: x + DOSE)
        v = Q(None)[0, 0] if BEFORE in features else q
        if IN_F in features:
            return lambda x, u, w: f(x, u) + gain(features, x, jnp) * w, sj.noise.nonadditive(v)
        if STATE in features:
            return f, sj.noise.gaussian(lambda x, u: v * gain(features, x, jnp) ** 2)
        return f, Q

    def model(p):
        noises = {
            DENSITY: sj.noise.censored(p["r"], high=LIMIT),
            PROPORTIONAL: sj.noise.censored(p["r"], proportional=SHARE),
            IDENTITY: sj.noise.poisson(link="identity"),
        }
        (f, Q), R = dynamics(p["q"]), next((noises[x] for x in features if x in noises), p["r"])
        diffuse = (0,) * (DIFFUSE in features)
        return sj.StateSpace(
            f, lambda x, u: signal(features, p["r"], x, jnp), Q, R, 0.0, 1.0, diffuse=diffuse
        )

    return model


class Truth:
    """The answers at the parameters q and r."""

    def __init__(self, features, q, r):
        self.features, self.r, (self.a, self.c, self.v) = features, r, (0.8, 0.0, q)
        if BEFORE in features:
            self.a = np.exp(-RATE)
            self.c, self.v = self.a * DOSE, q * (1 - self.a**2) / (2 * RATE)

    def h(self, x):
        return signal(self.features, self.r, x)

    def log_density(self, y, s):
        if IDENTITY in self.features:
            return y * np.log(np.maximum(s, 1e-300)) - np.maximum(s, 0) - special.gammaln(y + 1)
        if DENSITY in self.features and y >= LIMIT:
            return special.log_ndtr((s - LIMIT) / self.r**0.5)
        variance = self.r + (PROPORTIONAL in self.features) * (SHARE * s) ** 2
        return -(np.log(2 * np.pi * variance) + (y - s) ** 2 / variance) / 2

    def noise(self, m, P):
        """The rule's points lie on the axes, so those that have some w all have x = m."""
        points = m + np.array([-1, 1]) * P**0.5 * (IN_F not in self.features)
        return self.v * np.mean(gain(self.features, points) ** 2)

    def line(self, m, P):
        """The value at m and the slope of the line through h at the two points."""
        low, high = self.h(m + np.array([-1, 1]) * P**0.5)
        return (low + high) / 2, (high - low) / (2 * P**0.5)

    def tilt(self, y, mu, S):
        """The log mass, mean and variance of the signal's prior times the likelihood."""
        if np.isnan(y):
            return 0.0, mu, S
        if not {DENSITY, PROPORTIONAL, IDENTITY} & set(self.features):
            total = S + self.r
            term = -(np.log(2 * np.pi * total) + (y - mu) ** 2 / total) / 2
            return term, mu + S * (y - mu) / total, S * self.r / total
        s = mu + S**0.5 * Z
        masses = WEIGHTS * np.exp(self.log_density(y, s))
        mean = masses @ s / masses.sum()
        return np.log(masses.sum()), mean, masses @ (s - mean) ** 2 / masses.sum()

    def _pass(self, ys, about):
        """Row k of the states is x_k, so they have one more than the data."""
        states, rows = [(0.0, 1.0)], []
        for k, y in enumerate(ys):
            (m, P), Q = states[-1], self.noise(*(about[k] if about else states[-1]))
            Q = FLAT if k == 0 and DIFFUSE in self.features else Q
            m, P = self.a * m + self.c, self.a**2 * P + Q
            centre = about[k + 1] if about else (m, P)
            value, H = self.line(*centre)
            mu, S = value + H * (m - centre[0]), H**2 * P
            term, mean, variance = self.tilt(y, mu, S)
            states.append((m + (mean - mu) / H, variance / H**2))
            rows.append((m, P, Q, H, mu, S, term))
        found = SimpleNamespace(filtered=np.array(states), smoothed=np.array(states), ys=ys)
        found.m, found.P, found.Q, found.H, found.mu, found.S, found.terms = np.transpose(rows)
        found.cross = np.zeros(len(ys))
        for k in reversed(range(len(ys))):
            (m, P), (later, spread) = found.filtered[k], found.smoothed[k + 1]
            G = self.a * P / found.P[k]
            found.smoothed[k] = (
                m + G * (later - found.m[k]),
                P * found.Q[k] / found.P[k] + G**2 * spread,
            )
            found.cross[k] = G * spread
        if DIFFUSE in self.features:  # The flat prior has no normalising constant.
            found.terms[0] += np.log(FLAT) / 2
        return found

    def run(self, ys):
        """Filter and smooth, and under `rules.iterated` repeat until nothing changes."""
        found = self._pass(ys, None)
        for _ in range(200 * (ITERATED in self.features)):
            last, found = found, self._pass(ys, list(found.smoothed))
            if np.abs(found.smoothed - last.smoothed).max() < 1e-13:
                break
        return found

    def bound(self, found, previous):
        """EM's, for what was `found` under the `previous` truth, without its constant terms."""
        measured = np.flatnonzero(~np.isnan(found.ys))
        (m, P), rows = found.smoothed.T, np.s_[DIFFUSE in self.features : measured[-1] + 1]
        squares = (m[1:] - self.a * m[:-1] - self.c) ** 2 + P[1:] + self.a**2 * P[:-1]
        Q = found.Q * self.v / previous.v
        total = -(np.log(Q) + (squares - 2 * self.a * found.cross) / Q)[rows].sum() / 2
        for k in measured:
            value, H = self.line(m[k + 1], P[k + 1])
            total += WEIGHTS @ self.log_density(found.ys[k], value + H * P[k + 1] ** 0.5 * Z)
        return total

    def on_a_grid(self, ys, m=0.0, P=1.0):
        """With no Gaussian approximation: the log-likelihood, and the last state's masses."""
        x, dx = np.linspace(-12, 12, 801, retstep=True)

        def masses(mean, variance):
            return np.exp(-((x - mean) ** 2) / variance / 2) * dx / np.sqrt(2 * np.pi * variance)

        move = masses(self.a * x[:, None] + self.c, self.v * gain(self.features, x[:, None]) ** 2)
        p, total = masses(m, P), 0.0
        for y in ys:
            p = p @ move * (1 if np.isnan(y) else np.exp(self.log_density(y, self.h(x))))
            total, p = total + np.log(p.sum()), p / p.sum()
        return total, x, p

    def moments_of_y(self, signals, masses):
        """Its mean and variance, where the signal has these values with these masses."""
        ys = signals[:, None] + self.r**0.5 * np.linspace(-7, 7, 4001)
        ys = np.minimum(ys, LIMIT) if DENSITY in self.features else ys
        unit = np.exp(-(np.linspace(-7, 7, 4001) ** 2) / 2)
        mean = masses @ ys @ unit / unit.sum()
        return mean, masses @ (ys - mean) ** 2 @ unit / unit.sum()
