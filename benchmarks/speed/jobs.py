"""Estimation jobs of the kinds that engineers and pharmacologists bring, with simulated data."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

import sigmajax as sj

GRAVITY = np.array([0.0, 0.0, 9.81])


class Job(NamedTuple):
    model: Any
    truth: dict
    start: dict
    inputs: Any
    measured: np.ndarray
    """Which rows have a measurement. It leads with the series, if there are several."""
    constraints: Any = sj.positive
    rule: Any = sj.rules.symmetric(3)

    def simulate(self):
        def draw(key, inputs):
            rows = self.measured.shape[-1]
            return sj.simulate(key, self.model, self.truth, rows, inputs=inputs).observations

        key = jax.random.key(0)
        if self.measured.ndim == 2:
            ys = jax.vmap(draw)(jax.random.split(key, len(self.measured)), self.inputs)
        else:
            ys = draw(key, self.inputs)
        return np.where(self.measured[..., None], ys, np.nan)


def double_pendulum(**options):
    def model(p):
        def drift(x, u):
            angles, rates = x[:2], x[2:]
            sin, cos = (p["b"] * g(x[0] - x[1]) for g in (jnp.sin, jnp.cos))
            joint = p["k2"] * (rates[1] - rates[0])
            upper = p["g1"] * jnp.sin(angles[0]) - sin * rates[1] ** 2 - p["k1"] * rates[0] + joint
            lower = p["g2"] * jnp.sin(angles[1]) + sin * rates[0] ** 2 - joint
            turning = jnp.array([p["c"] * upper - cos * lower, lower - cos * upper])
            return jnp.append(rates, turning / (p["c"] - cos**2))

        f, Q = sj.discretize(drift, [0.0, 0.0, p["q"], p["q"]], dt=0.01, **options)
        P0 = [1e-2, 1e-2, 1.0, 1.0]
        return sj.StateSpace(f, lambda x, u: x[:2], Q, p["r"], [1.5, 2.0, 0.0, 0.0], P0)

    truth = dict(b=0.49, c=0.56, g1=59.0, g2=28.0, k1=0.03, k2=0.005, q=3e-3, r=2e-9)
    start = dict(b=0.4, c=0.7, g1=50.0, g2=20.0, k1=0.01, k2=0.01, q=1.0, r=1e-5)
    return Job(model, truth, start, None, np.ones(7000, bool))


def _normalized(q):
    return q / jnp.linalg.norm(q)


def _by_rate(q):
    """(4, 3), the change of a quaternion with a small rotation of the body."""
    w, x, y, z = q
    return jnp.array([[-x, -y, -z], [w, -z, y], [z, w, -x], [-y, x, w]]) / 2


def _rotated(q, rotation):
    half = jnp.sqrt(rotation @ rotation + 1e-30) / 2
    return jnp.cos(half) * q + jnp.sin(half) / half * (_by_rate(q) @ rotation)


def _in_body(q, vector):
    twice = 2 * jnp.cross(vector, q[1:])
    return vector + q[0] * twice + jnp.cross(twice, q[1:])


def _motion(rows, size, seed):
    frequencies = np.random.default_rng(seed).uniform(0.003, 0.02, 3)
    return size * np.sin(np.outer(np.arange(rows), frequencies))


def attitude(dt=0.028, rows=5000):
    """A quaternion and three gyro biases, from an accelerometer and a magnetometer."""

    def f(x, gyro):
        return jnp.append(_rotated(_normalized(x[:4]), (gyro - x[4:]) * dt), x[4:])

    def model(p):
        def Q(x, gyro):
            G = _by_rate(f(x, gyro)[:4])
            return dt * block_diag(p["gyro"] ** 2 * G @ G.T, p["walk"] ** 2 * jnp.eye(3))

        def h(x, gyro):
            field, q = jnp.array([0, p["north"], -p["down"]]), _normalized(x[:4])
            return jnp.append(_in_body(q, GRAVITY), _in_body(q, field))

        R = jnp.repeat(jnp.array([p["acc"], p["mag"]]) ** 2, 3)
        P0 = np.repeat([0, 1e-3, 1e-4], [1, 3, 3])
        return sj.StateSpace(f, h, sj.noise.gaussian(Q), R, np.eye(7)[0], P0)

    truth = dict(gyro=3e-3, walk=3e-4, acc=0.3, mag=1.0, north=16.0, down=42.0)
    start = dict(gyro=1e-3, walk=1e-4, acc=0.5, mag=2.0, north=15.0, down=40.0)
    return Job(model, truth, start, _motion(rows, 1.0, 0), np.ones(rows, bool))


def navigation(dt=0.01, rows=10_000):
    """Position, velocity, a quaternion and six biases, with a fix of position each second."""

    def f(x, u):
        position, velocity, q, biases = x[:3], x[3:6], _normalized(x[6:10]), x[10:]
        a = _in_body(q * np.array([1, -1, -1, -1]), u[:3] - biases[3:]) - GRAVITY
        moved = position + velocity * dt + a * dt**2 / 2, velocity + a * dt
        return jnp.concatenate([*moved, _rotated(q, (u[3:] - biases[:3]) * dt), biases])

    def model(p):
        def Q(x, u):
            G, one = _by_rate(f(x, u)[6:10]), jnp.eye(3)
            sensors = p["acc"] ** 2 * one, p["gyro"] ** 2 * G @ G.T
            return dt * block_diag(0 * one, *sensors, 1e-14 * one, 1e-10 * one)

        P0 = np.repeat([1, 0, 1e-4, 1e-6, 1e-3], [6, 1, 3, 3, 3])
        noises = sj.noise.gaussian(Q), p["gps"] ** 2
        return sj.StateSpace(f, lambda x, u: x[:3], *noises, np.eye(16)[6], P0)

    truth, start = dict(gyro=3e-3, acc=5e-2, gps=0.03), dict(gyro=1e-3, acc=5e-3, gps=0.05)
    inputs = np.hstack([_motion(rows, 1.0, 0) + GRAVITY, _motion(rows, 0.05, 1)])
    return Job(model, truth, start, inputs, np.arange(rows) % 100 == 99)


def navigation_with_noise_in_f(dt=0.01, rows=10_000):
    """The same job, with the sensors' noises added to their readings."""
    job = navigation(dt, rows)

    def model(p):
        space = job.model(p)

        def f(x, u, w):
            return space.f(x, u + w[:6]).at[10:].add(w[6:])

        variances = jnp.array([p["acc"] ** 2 / dt, p["gyro"] ** 2 / dt, 1e-14 * dt, 1e-10 * dt])
        return dataclasses.replace(space, f=f, Q=sj.noise.nonadditive(jnp.repeat(variances, 3)))

    return job._replace(model=model)


def dosing(subjects=60, rows=20):
    """Repeated doses and three samples each, with random effects on clearance and volume."""

    def model(p):
        def clearance_and_volume(x, u):
            return jnp.exp(p["mean"] + p["weight"] * u["weight"] + x[:2])

        def f(x, u):
            clearance, volume = clearance_and_volume(x, u)
            return x.at[2].set(x[2] * jnp.exp(-clearance / volume * u["hours"]) + u["dose"])

        def h(x, u):
            return x[2] / clearance_and_volume(x, u)[1]

        R = sj.noise.gaussian(lambda x, u: (p["sd"] * h(x, u)) ** 2)
        return sj.StateSpace(f, h, 0.0, R, np.zeros(3), block_diag(p["spread"], 0.0))

    rng, k = np.random.default_rng(0), np.tile(np.arange(rows), (subjects, 1))
    last, weight = rng.integers(4, rows, (subjects, 1)), rng.uniform(0.6, 3, (subjects, 1))
    inputs = {"hours": 12.0 * (k > 0), "dose": np.where(k, 3.5, 25), "weight": weight + 0 * k}
    spread = np.array([[0.06, 0.02], [0.02, 0.03]])
    truth = dict(mean=np.array([-6, -0.5]), weight=np.full(2, 0.6), spread=spread, sd=0.1)
    start = dict(mean=np.array([-5.0, 0]), weight=np.zeros(2), spread=0.2 * np.eye(2), sd=0.2)
    measured = (k == 0) | (k == last // 2) | (k == last)
    constraints = {"spread": sj.covariance, "sd": sj.positive}
    return Job(model, truth, start, inputs, measured, constraints, sj.rules.iterated())
