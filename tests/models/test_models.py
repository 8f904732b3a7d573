import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from reference import close

import sigmajax as sj


@pytest.mark.parametrize("rate", [0.0, 1e-9, 0.3, 49.9, 50.1, 200.0])
def test_the_coordinated_turn_and_its_derivatives_at_any_rate(rate):
    def by_exponential(x):
        generator = (
            jnp.zeros((5, 5)).at[0, 2].set(1).at[1, 3].set(1).at[2, 3].set(-x[4]).at[3, 2].set(x[4])
        )
        term = total = x
        for k in range(1, 30):
            term = 0.01 * generator @ term / k
            total += term
        return total

    def jets(f, x):
        along = jnp.ones(5)
        return jax.jvp(lambda x: jax.jvp(f, (x,), (along,)), (x,), (along,))

    x, turn = jnp.array([1.0, 2.0, 3.0, -4.0, rate]), sj.models.coordinated_turn()
    close(jets(lambda x: turn.f(x, None), x), jets(by_exponential, x), 1e-12)


def test_the_noise_of_the_ready_made_models():
    block = np.array([[1e-6 / 3, 1e-4 / 2], [1e-4 / 2, 1e-2]])
    close(sj.models.pendulum({"q": 2.0}).Q, 2 * block, 1e-14)
    close(
        sj.models.coordinated_turn().Q,
        scipy.linalg.block_diag(np.kron(0.1 * block, np.eye(2)), 1e-3),
        1e-14,
    )
    with pytest.raises(ValueError, match="keys among"):
        sj.models.growth({"A": 1.0})
