"""Cholesky factors against LAPACK's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, random_cov

from sigmajax._linalg import checked, cholesky, whitener


@pytest.mark.parametrize("n", [1, 5, 14])
def test_factors_and_their_derivatives_match_lapack(n):
    rng = np.random.default_rng(n)
    P, dP, k = random_cov(rng, n), random_cov(rng, n), (n + 1) // 2

    def jets(factor, invert):
        def parts(P):
            return factor(P, n), factor(P, k), invert(factor(P, n))

        return jax.jit(lambda P: jax.jvp(lambda P: jax.jvp(parts, (P,), (dP,)), (P,), (dP,)))(P)

    close(
        jets(cholesky, whitener), jets(lambda P, k: jnp.linalg.cholesky(P)[:, :k], jnp.linalg.inv)
    )


@pytest.mark.parametrize("n", [4, 14])
def test_a_singular_matrix_has_a_factor_and_a_generalised_inverse(n):
    P = random_cov(np.random.default_rng(0), n, rank=2)
    P[0] = P[:, 0] = 0
    L = jax.jit(cholesky)(P)
    W = jax.jit(whitener)(L)
    close([L @ L.T, P @ W.T @ W @ P], [P, P], 1e-7)


def test_a_singular_covariance_with_a_tiny_pivot_is_valid():
    """The projection off a unit vector, as in the noise of a quaternion, whose last entry fades."""
    q = np.random.default_rng(0).normal(size=(200, 4))
    q[:, -1] *= np.logspace(-9, -3, 200)
    q /= np.linalg.norm(q, axis=1, keepdims=True)
    P = np.eye(4) - q[:, :, None] * q[:, None]
    close(jax.vmap(checked)(P), P)
    assert np.isnan(jax.vmap(checked)(P - 1e-6 * np.eye(4))).all()
