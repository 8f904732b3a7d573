"""States and measurements that live on a circle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    close,
)

import sigmajax as sj


def turned(angle):
    return np.angle(np.exp(1j * np.asarray(angle)))


@pytest.mark.parametrize(
    "rule",
    [
        sj.rules.symmetric(3),
        sj.rules.symmetric(7),
        sj.rules.taylor(),
    ],
    ids=str,
)
@pytest.mark.sample("symmetric(3)")
def test_a_scene_on_the_cut_equals_the_scene_turned_away(rule):
    def model(p):
        def f(x, u):
            heading = x[2] + 0.02
            return jnp.array(
                [x[0] + 0.1 * jnp.cos(x[2]), x[1], jnp.arctan2(jnp.sin(heading), jnp.cos(heading))]
            )

        def h(x, u):
            east, north = (
                x[0] * jnp.cos(p["turn"]) - x[1] * jnp.sin(p["turn"]),
                x[0] * jnp.sin(p["turn"]) + x[1] * jnp.cos(p["turn"]),
            )
            return jnp.array([jnp.arctan2(north, east), x[2]])

        def scene(x, u):
            shift = jnp.array([0, 0, p["turn"]])
            return f(x - shift, u) + shift

        return sj.StateSpace(
            scene, h, 0.01, p["r"], jnp.array([3.0, 0.0, p["turn"] - 0.2]), 0.05, (2,), (0, 1)
        )

    ys = np.array(sj.simulate(jax.random.key(0), model, {"r": 0.01, "turn": 0.0}, 25).observations)
    scenes = [({"r": 0.02, "turn": turn}, turned(ys + turn)) for turn in (0.0, np.pi)]
    assert np.ptp(scenes[1][1], axis=0).min() > 6
    away, on = (sj.smooth(model, *scene, rule=rule) for scene in scenes)
    close(
        [on.covs, on.cross_covs, on.log_likelihood],
        [away.covs, away.cross_covs, away.log_likelihood],
        1e-8,
    )
    close(turned(on.means - np.array([0, 0, np.pi])), turned(away.means), 1e-8)
    if rule == sj.rules.symmetric(7):
        options = {"fixed": {"turn": True}, "constraints": {"r": sj.positive}, "information": None}
        away, on = (sj.em(model, *scene, rule=rule, **options) for scene in scenes)
        close(on.params["r"], away.params["r"], 1e-7)


def test_a_heading_that_is_barely_known_keeps_its_variance():
    system = sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, 1.0, np.zeros(3), 1.0, (0,))
    close(sj.predict(system, sj.Gaussian(np.zeros(3), 4.0)).cov, 4 * np.eye(3))


def test_rounding_does_not_pick_the_side_of_a_point_straight_across_the_sensor():
    """The first column of the factor aims at the sensor, so one point is half a turn away."""
    bearings, y, R = np.linspace(0.2, 1.3, 64), 0.5, 0.01
    means = np.stack([np.cos(bearings), np.sin(bearings)], 1)
    roots = np.stack([means, np.broadcast_to([0.0, 0.1], means.shape)], 2)

    def likelihood(mean, root):
        system = sj.StateSpace(
            lambda x, u: x,
            lambda x, u: jnp.arctan2(x[1:], x[:1]),
            0.0,
            R,
            mean,
            root @ root.T,
            observation_angles=(0,),
        )
        return sj.log_likelihood(system, None, np.array([[y]]), rule=sj.rules.gauss_hermite(3))

    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    points = means[:, :, None] + roots @ np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)
    seen = np.arctan2(points[:, 1], points[:, 0])
    offsets = seen - bearings[:, None]
    across = np.isclose(offsets, -np.pi)
    assert (across.sum(1) == 1).all()
    offsets = np.where(across, offsets, turned(offsets))
    shift = offsets @ weights
    S = (offsets - shift[:, None]) ** 2 @ weights + R
    expected = -(np.log(2 * np.pi * S) + (y - bearings - shift) ** 2 / S) / 2
    close(jax.jit(jax.vmap(likelihood))(means, roots), expected)
    close(jax.lax.map(lambda member: likelihood(*member), (means, roots)), expected)
