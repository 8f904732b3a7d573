"""What one everyday operation in `f` costs, beside the same model written with arithmetic alone."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

import sigmajax as sj
from benchmarks.shared import harness

KNOTS, LEVELS = np.linspace(-2, 2, 5), np.array([0.0, 1.0, 0.5, -0.5, 0.2])
WEIGHTS = np.random.default_rng(0).normal(size=(2, 16, 2)) / 4


def mass(x):
    return jnp.array([[2 + x[0] ** 2, x[1] / 9], [x[1] / 9, 1.0]])


def solved(x):
    (a, b), (_, d) = mass(x)
    return jnp.array([d * x[0] - b * x[1], a * x[1] - b * x[0]]) / (a * d - b * b)


def ramps(x):
    return LEVELS[0] + sum(
        jnp.clip(x - knot, 0, 1) * rise for knot, rise in zip(KNOTS, np.diff(LEVELS), strict=False)
    )


def factored(x):
    (a, b), (_, d) = mass(x)
    return jnp.array([a**0.5 * x[0], b / a**0.5 * x[0] + (d - b * b / a) ** 0.5 * x[1]])


# Where there is no second form, the operation is compared with the model without it.
OPERATIONS = {
    "`x.at[i].add`": (lambda x: x.at[1].add(x[0]), lambda x: jnp.array([x[0], x[1] + x[0]])),
    "`x.at[i].set`": (lambda x: x.at[1].set(-x[0]), lambda x: jnp.array([x[0], -x[0]])),
    "`solve`": (lambda x: jnp.linalg.solve(mass(x), x), solved),
    "`inv`": (lambda x: jnp.linalg.inv(mass(x)) @ x, solved),
    "`cholesky`": (lambda x: jnp.linalg.cholesky(mass(x)) @ x, factored),
    "`interp`": (lambda x: jnp.interp(x, KNOTS, LEVELS), ramps),
    "`cumsum`": (jnp.cumsum, lambda x: jnp.array([x[0], x[1] + x[0]])),
    "`arcsinh`": (jnp.arcsinh, lambda x: jnp.log(x + jnp.sqrt(1 + x * x))),
    "`where` and `clip`": (lambda x: jnp.where(x > 0, jnp.clip(x, 0, 1), x / 2), None),
    "`cond`": (lambda x: lax.cond(x[0] > 0, jnp.negative, jnp.square, x), None),
    "`searchsorted`": (lambda x: jnp.asarray(LEVELS)[jnp.searchsorted(KNOTS[1:], x)], None),
    "`erf` and `gammaln`": (lambda x: special.erf(x) + special.gammaln(2 + x * x) / 9, None),
    "A network of 16 units": (lambda x: jnp.tanh(WEIGHTS[0] @ x) @ WEIGHTS[1], None),
    "`gammainc`": (lambda x: special.gammainc(2.0, x * x), None),
    "`expm`": (lambda x: jax.scipy.linalg.expm(-mass(x)) @ x, None),
    "`sort`": (jnp.sort, None),
}


def build(name, which):
    g = OPERATIONS[name][which] or (lambda x: x)
    system = sj.StateSpace(
        lambda x, u: 0.5 * x + 0.2 * g(x), lambda x, u: x, 0.1, 0.1, np.zeros(2), 0.1
    )
    ys = np.random.default_rng(0).normal(size=(2000, 2))
    return jax.jit(lambda ys: sj.log_likelihood(system, None, ys)), (ys,)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=len(OPERATIONS), help="only so many")
    print(harness.machine())
    harness.header("Operation", "Beside", "Cost")
    for name, (_, by_hand) in list(OPERATIONS.items())[: parser.parse_args().first]:
        ours, plain = harness.compare(build, {which: (name, which) for which in (0, 1)}).values()
        assert by_hand is None or np.isclose(ours.answer, plain.answer, 1e-12), name
        harness.row(
            name, "by hand" if by_hand else "without it", f"{ours.seconds / plain.seconds:.1f}x"
        )


if __name__ == "__main__":
    main()
