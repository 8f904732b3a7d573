"""The models and data that every library is given, written as a user would write them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sigmajax as sj

DT = 0.01
SENSORS = np.array([[-1.0, 0.5], [1.0, 1.0]])


class Problem(NamedTuple):
    """f and h take x and the array module. R takes parameters whose mean is a noise sd."""

    f: Any
    h: Any
    Q: np.ndarray
    R: Any
    m0: np.ndarray
    P0: np.ndarray

    def model(self, sd):
        f, h = (lambda x, u: self.f(x, jnp)), (lambda x, u: self.h(x, jnp))
        return sj.StateSpace(f, h, self.Q, self.R(sd, jnp), self.m0, self.P0)

    def simulate(self, count, steps):
        keys = jax.random.split(jax.random.key(0), count)
        return jax.vmap(lambda key: sj.simulate(key, self.model, 0.05, steps))(keys)


def turn():
    def f(x, xp):
        angle = x[4] * DT
        along = DT * xp.sinc(angle / np.pi)
        across = DT * angle / 2 * xp.sinc(angle / (2 * np.pi)) ** 2
        cos, sin = xp.cos(angle), xp.sin(angle)
        east, north = x[0] + along * x[2] - across * x[3], x[1] + across * x[2] + along * x[3]
        return xp.array([east, north, cos * x[2] - sin * x[3], sin * x[2] + cos * x[3], x[4]])

    def h(x, xp):
        return xp.arctan2(x[1] - SENSORS[:, 1], x[0] - SENSORS[:, 0])

    def R(sd, xp):
        return xp.diag(xp.array([xp.mean(sd) ** 2, 0.1**2]))

    paper = sj.models.coordinated_turn()
    return Problem(f, h, np.asarray(paper.Q), R, paper.m0, paper.P0)


def ring(n):
    """n coupled states, of which every other one is measured."""

    def f(x, xp):
        return 0.9 * x + 0.1 * xp.sin(xp.roll(x, 1))

    def R(sd, xp):
        return xp.mean(sd) ** 2 * xp.eye(n // 2)

    return Problem(
        f, lambda x, xp: xp.tanh(x[::2]), 0.01 * np.eye(n), R, np.zeros(n), 0.1 * np.eye(n)
    )


def tracks(count, steps):
    """Tracks that keep clear of the sensors and of the cut at pi, which the peers do not handle."""
    paths = turn().simulate(4 * count + 20, steps)
    distances = np.linalg.norm(paths.states[:, :, None, :2] - SENSORS, axis=-1)
    clear = (distances.min((1, 2)) > 0.5) & (np.abs(paths.observations).max((1, 2)) < 2.8)
    return np.asarray(paths.observations[clear][:count])


def tracks_with_a_near_miss():
    """100 tracks, the first of which passes 2 cm from the second sensor."""
    close = turn()._replace(m0=np.array([0.98, 0.9, 0.0, 0.4, 0.0]), P0=np.zeros((5, 5)))
    return np.concatenate([close.simulate(1, 50).observations, tracks(99, 50)])


NOISES = {
    "`poisson`": sj.noise.poisson(),
    "`negative_binomial`": sj.noise.negative_binomial(5.0),
    "`binomial`": sj.noise.binomial(20),
    "`censored`": sj.noise.censored(0.1, high=1.3),
    "`student_t`": sj.noise.student_t(4.0, 0.3),
}


def autoregression(name):
    return lambda a: sj.StateSpace(
        lambda x, u: 0.8 * a * x, lambda x, u: x + 1, 0.16, NOISES[name], 0.0, 0.4
    )
