"""Which functions are taken for affine, and that this changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import close, veiled

import sigmajax as sj
from sigmajax._xla import is_affine

M, YS = np.array([[0.9, 0.2, 0], [-0.3, 0.5, 0.1], [0, 0.4, 0.7]]), np.sin(np.arange(8.0))


@jax.custom_jvp
def with_a_rule(x):
    return x


with_a_rule.defjvp(lambda x, dx: (x[0], 2 * dx[0]))


def solved(solver, x, **options):
    return lax.custom_linear_solve(lambda v: 2 * v, x, solver, symmetric=True, **options)


AFFINE = {
    "own solver": lambda x, u: solved(lambda _, b: b / 2, x),
    "product": lambda x, u: jnp.cos(u) * M @ x / (1 + u**2) + jnp.exp(u),
    "pieces": lambda x, u: jnp.r_[x[0], -x[1:].sum(), x[1:-1]] + jnp.roll(x, 1) + x[::-1],
    "unpacked": lambda x, u: jnp.array([a - b for a, b in zip(x, M @ x, strict=True)]),
    "writes": lambda x, u: x.at[0].set(u).at[np.array([1, 1])].add(x[:2]),
    "lookup": lambda x, u: x + x[(u > 0).astype(int)] + x[np.array([2, 0, 0])],
    "where": lambda x, u: jnp.where(u > 0, x, x.mean() + jnp.cumsum(x)),
    "cond": lambda x, u: lax.cond(u > 0, lambda: M @ x, lambda: jnp.ones(3) * u),
    "loop": lambda x, u: lax.fori_loop(0, 3, lambda i, x: M @ x + i, x),
    "solve": lambda x, u: jnp.linalg.solve(M + u**2 * np.eye(3), x),
    "convolve": lambda x, u: jnp.convolve(x, M[0], "same"),
    "cross": lambda x, u: jax.jit(jnp.cross)(x, M[0]),
    "constant": lambda x, u: jnp.ones(3) * u,
}
NOT_AFFINE = {
    "square": lambda x, u: x * x[0],
    "power": lambda x, u: x**2,
    "quotient": lambda x, u: 1 / x,
    "kink": lambda x, u: jnp.where(x > 0, x, 0),
    "maximum": lambda x, u: jnp.maximum(x, u),
    "apply": lambda x, u: x.at[0].apply(jnp.exp),
    "multiply at": lambda x, u: x.at[0].multiply(x[1]),
    "rounded": lambda x, u: x.astype(np.float32).astype(x.dtype),
    "whole": lambda x, u: x[x[0].astype(int)] + x,
    "one branch": lambda x, u: lax.cond(u > 0, lambda: x, lambda: jnp.sin(x)),
    "second step": lambda x, u: lax.scan(lambda c, _: (c * x, None), jnp.ones(3), length=2)[0],
    "matrix": lambda x, u: jnp.linalg.solve(M + jnp.diag(x), M[0]),
    "whole product": lambda x, u: x + lax.mul(x, jnp.ones(3), out_dtype=np.int64),
    "narrow product": lambda x, u: x + lax.mul(x, jnp.ones(3), out_dtype=np.float32),
    "clipping solver": lambda x, u: solved(lambda _, b: jnp.clip(b / 2, -1, 1), x),
    "solver with an offset": lambda x, u: solved(lambda _, b: b / 2 + u, x),
    "solver's extra": lambda x, u: sum(solved(lambda _, b: (b / 2, 3 * b), x, has_aux=True)),
    "no derivative": lambda x, u: lax.stop_gradient(x),
    "own derivative": lambda x, u: with_a_rule(x),
}


@pytest.mark.parametrize("name", AFFINE | NOT_AFFINE)
def test_what_is_recognised(name):
    function = (AFFINE | NOT_AFFINE)[name]
    assert is_affine(lambda x: function(x, jnp.ones(())), jnp.ones(3)) == (name in AFFINE)


def value(f, **options):
    model = sj.StateSpace(f, lambda x, u: x[0] + x[2], 0.3, 0.2, M[0], 1.0)
    return sj.log_likelihood(model, None, YS, inputs=YS, **options)


@pytest.mark.sample("pieces", "writes")
@pytest.mark.parametrize("name", AFFINE)
def test_the_exact_moments_are_those_of_the_points(name):
    close(value(AFFINE[name]), value(lambda x, u: AFFINE[name](veiled(x), u)), 1e-12)


def test_a_rule_that_is_not_exact_for_quadratics_keeps_its_points():
    narrow = sj.rules.custom(np.vstack([np.eye(3), -np.eye(3)]), np.full(6, 1 / 6))
    ours = value(lambda x, u: M @ x, rule=narrow)
    close(ours, value(lambda x, u: M @ veiled(x), rule=narrow), 1e-12)
    assert abs(ours - value(lambda x, u: M @ x)) > 0.1
    close(
        value(lambda x, u: M @ x, rule=sj.rules.unscented(1e-3, 2, 0)), value(lambda x, u: M @ x), 0
    )


def test_a_linear_model_factors_no_covariance_of_the_state():
    model = sj.StateSpace(lambda x, u: jnp.roll(x, 1), lambda x, u: x[0], 1, 1, np.zeros(30), 1)
    assert "lapack" not in jax.jit(sj.log_likelihood).lower(model, None, YS).as_text()
