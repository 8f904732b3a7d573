"""The fast path equals the plain one, whatever a model computes and however it is transformed.

Under `jit` every rewrite is applied, and a batch of `LANES` runs in vector lanes.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg
from reference import AS_FOR_USERS, close, differences

import sigmajax as sj
from sigmajax._xla import fuse
from sigmajax._xla.fast.lanes.blocks import FEWEST as LANES

pytestmark = pytest.mark.optimized

M = np.array([[0.2, 2.0, -1.0], [1.5, 0.3, 0.4], [-0.7, 0.6, 1.1]])


def square(x):
    return M + jnp.outer(x, x[::-1])


def definite(x):
    return square(x) @ square(x).T + np.eye(3)


def by_reference(x, i):
    first, second = jax.new_ref(jnp.ones(3)), jax.new_ref(jnp.ones(3))
    first[0] = x[1]
    before = first[...]
    first[1] = x[2] ** 2
    return before + 2 * first[...] + second[...]


def solves(**options):
    return lambda x, i: lax.linalg.triangular_solve(definite(x), square(x), **options)


WRITES = {  # The indices i are sometimes repeated, negative or past the end.
    "apply": lambda x, i: x.at[0].apply(jnp.exp),
    "set": lambda x, i: x.at[i[0]].set(x[1] ** 2),
    "set a slice": lambda x, i: square(x).at[1:, 0].set(x[:2]),
    "add": lambda x, i: x.at[i].add(x**2),
    "subtract": lambda x, i: x.at[i].subtract(x**2),
    "multiply": lambda x, i: x.at[1].multiply(x[0]),
    "maximum": lambda x, i: x.at[i[0]].max(x[1] / 2),
    "add and clip": lambda x, i: x.at[i].add(x**2, mode="clip"),
    "add and drop": lambda x, i: x.at[np.array([0, 7, 2])].add(x**2, mode="drop"),
    "segment_sum": lambda x, i: jax.ops.segment_sum(x**2, i, 2),
    "update a slice": lambda x, i: lax.dynamic_update_slice(x, x[:2] ** 2, i[:1]),
    "reference": by_reference,
}
READS = {
    "index": lambda x, i: x[i],
    "index one": lambda x, i: x[i[0]],
    "index rows": lambda x, i: square(x)[i, 1:],
    "fill": lambda x, i: x.at[i].get(mode="fill", fill_value=2.0),
    "wrap": lambda x, i: jnp.take(x, i, mode="wrap"),
    "interp": lambda x, i: jnp.interp(x, np.array([-1, 0, 0.5]), np.array([1.0, 3, 2])),
    "rearrange": lambda x, i: lax.reshape(square(x), (9,), (1, 0))[::-2] + jnp.roll(x, 1)[0],
    "pad": lambda x, i: lax.pad(x, x[0], [(-1, 2, 1)]),
    "join": lambda x, i: jnp.hstack([jnp.stack([x, x**2], 1), square(x)]),
    "sort": lambda x, i: jnp.sort(x) + x[jnp.argsort(i, descending=True)],
}
SUMS = {
    "cumsum": lambda x, i: lax.cumsum(square(x), 1, reverse=True) + jnp.cumsum(i),
    "cumprod": lambda x, i: jnp.cumprod(x) + lax.cummax(x),
    "reductions": lambda x, i: square(x).prod(0) + square(x).max(1) + (i > 0).all() + x.var(),
    "softmax": lambda x, i: jax.nn.softmax(x) + jax.nn.logsumexp(x),
    "einsum": lambda x, i: jnp.einsum("ab,cb,a->ca", square(x), M, x),
    "whole products": lambda x, i: x * (i @ i) + ((i > 0) @ (i < 2)),
    "precision": lambda x, i: jnp.dot(square(x), x, precision="highest"),
    "algorithm": lambda x, i: jnp.dot(square(x), x, precision="F64_F64_F64"),
    "convolve": lambda x, i: jnp.convolve(x, x),
    "complex": lambda x, i: (square(x) * 1j @ jnp.exp(1j * x)).real + jnp.fft.fft(x).imag,
    "angles": lambda x, i: 0.1 * (jnp.arctan2(jnp.sin(9 * x), x[0]) + jnp.cos(x[0]) + x % 0.3),
}
FACTORS = {
    "solve": lambda x, i: jnp.linalg.solve(square(x), x) + jnp.linalg.slogdet(square(x))[1],
    "cholesky": lambda x, i: linalg.cho_solve(linalg.cho_factor(definite(x)), x),
    "upper factor": lambda x, i: jnp.linalg.cholesky(definite(x), upper=True),
    "right side": solves(left_side=False, lower=True),
    "transposed": solves(left_side=True, transpose_a=True, conjugate_a=True),
    "unit diagonal": solves(left_side=True, lower=True, unit_diagonal=True),
    "eigenvalues": lambda x, i: jnp.linalg.eigvalsh(definite(x)),
}
CONTROL = {
    "cond": lambda x, i: lax.cond(x[0] > 0, lambda: jnp.sqrt(x[0]) * x, lambda: x**2),
    "switch": lambda x, i: lax.switch(i[0], [jnp.sin, jnp.tanh, jnp.negative], x),
    "scan": lambda x, i: lax.scan(lambda c, v: (c * v, c + v), x[0], x, reverse=True, unroll=2)[1],
    "checkpoint": lambda x, i: jax.checkpoint(jax.nn.softplus)(x) * lax.stop_gradient(x),
    "inner derivative": lambda x, i: jax.grad(lambda x: jnp.tanh(x).prod())(x),
    "random": lambda x, i: x * jax.random.normal(jax.random.key(i[0]), (3,)),
}
OPERATIONS = WRITES | READS | SUMS | FACTORS | CONTROL

RNG = np.random.default_rng(0)
STARTS, INDICES = RNG.normal(size=(LANES, 3)), RNG.integers(-2, 5, (LANES, 10, 3))


def in_a_loop(operation):
    def run(x, indices):
        def step(x, i):
            y = jnp.ravel(operation(x, i))
            return 0.5 * x + jnp.tanh(y @ np.cos(np.outer(np.arange(len(y)), [1, 2, 3]))), None

        return (lax.scan(step, x, indices)[0] * np.array([1, 2, 3])).sum()

    return run


def first(f):
    return lambda xs, indices: f(xs[0], indices[0])


def along_x(f):
    return first(lambda x, indices: jax.jvp(lambda x: f(x, indices), (x,), (x,)))


ORDERS = {
    "value": first,
    "vmap": jax.vmap,
    "grad": lambda f: first(jax.grad(f)),
    "jacfwd": lambda f: first(jax.jacfwd(f)),
    "vmap of grad": lambda f: jax.vmap(jax.grad(f)),
    "grad of vmap": lambda f: jax.grad(lambda *args: jax.vmap(f)(*args).sum()),
}
QUICK = {
    "apply": "value",
    "index": "vmap of grad",
    "reference": "value",
    "cond": "grad of vmap",
    "add and drop": "vmap",
    "transposed": "vmap",
}


def cells(rows, columns, quick):
    marks = {True: (), False: pytest.mark.thorough}
    return [
        pytest.param(*cell, marks=marks[quick(*cell)]) for cell in itertools.product(rows, columns)
    ]


@pytest.mark.parametrize(
    ("name", "order"), cells(OPERATIONS, ORDERS, lambda a, b: QUICK.get(a) == b)
)
def test_an_operation(name, order):
    """The derivative is taken inside the fused function, and through it."""
    plain, transform = in_a_loop(OPERATIONS[name]), ORDERS[order]
    if name == "apply" and order not in ("value", "vmap"):
        with pytest.raises(NotImplementedError):  # As in JAX itself.
            transform(fuse(plain))(STARTS, INDICES)
        return
    if (name, order) == ("reference", "jacfwd"):  # JAX 0.10 cannot batch a reference's tangent.
        transform = along_x

    def run(function):
        return jax.jit(function, compiler_options=AS_FOR_USERS)(STARTS, INDICES)

    expected = run(transform(plain))
    close(run(transform(fuse(plain))), expected)
    if order == "vmap of grad":
        close(run(jax.vmap(fuse(jax.grad(plain)))), expected)


@pytest.mark.sample("20")
@pytest.mark.parametrize("rows", [20, 300, 5000])
def test_the_derivative_of_a_maximum_at_every_effort(rows):
    def model(z):
        def f(x, u):
            return 0.3 * jnp.tanh((z[0] * M + z[3] * jnp.outer(x, x[::-1])).max(1))

        return sj.StateSpace(f, lambda x, u: x, z[1], z[2], np.ones(3), 0.5)

    z, ys = np.array([0.7, 0.3, 0.4, 0.9]), np.random.default_rng(0).normal(size=(rows, 3))
    expected = differences(lambda z: sj.log_likelihood(model, z, ys), z, 1e-7)
    for method in "autodiff", "sensitivity":
        close(sj.score(model, z, ys, method=method), expected, 1e-4)


def switching(a):
    def f(x, u):
        return lax.cond(u > 0, lambda: a * jnp.sin(x), lambda: x / 2)

    return sj.StateSpace(f, lambda x, u: x, 0.3 * a, 0.5, 0.2, 1.0)


YS, INPUTS = [RNG.normal(size=(rows, 1)) for rows in (7, 4)], [RNG.normal(size=k) for k in (7, 4)]
LOSSES = {
    "likelihood": lambda a: sj.log_likelihood(switching, a, YS, inputs=INPUTS),
    "per_row": lambda a: sj.log_likelihood(switching, a, YS, inputs=INPUTS, per_row=True).sum(),
    "filter": lambda a: sj.filter(switching, a, YS, inputs=INPUTS).means[:, 3].sum(),
    "smooth": lambda a: sj.smooth(switching, a, YS, inputs=INPUTS).covs[:, 1].sum(),
}
TRANSFORMATIONS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda a: jax.vmap(f)(a * np.linspace(0.5, 1, LANES)).sum(),
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
}
STACKS = [
    "grad",
    "jit grad vmap",
    "jit vmap grad",
    "grad vmap jit",
    "vmap jit jacfwd",
    "jit jacfwd vmap grad",
    "jit grad jacfwd vmap",
]


@pytest.mark.parametrize(
    ("loss", "stack"), cells(LOSSES, STACKS, lambda *cell: cell == ("per_row", "grad"))
)
def test_an_order_of_transformations(loss, stack, monkeypatch):
    """On series of unequal lengths, whose model branches."""

    def run():
        function = lambda a: LOSSES[loss](a)  # noqa: E731  JAX must not find it in its cache.
        for name in reversed(stack.split()):
            function = TRANSFORMATIONS[name](function)
        return function(0.9)

    fast = run()
    monkeypatch.setenv("SIGMAJAX_PLAIN", "1")
    close(fast, run())
