"""A batch in vector lanes against `vmap` of the plain function, or its members one by one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import close

import sigmajax as sj
from sigmajax._xla import fuse, when_any
from sigmajax._xla.fast import lanes

RNG = np.random.default_rng(0)
TABLE, WEIGHTS = RNG.normal(size=6), RNG.normal(size=(2, 3, 4))


@pytest.fixture
def batches(monkeypatch):
    """Has an entry for each batch that was compiled for lanes."""
    found, in_blocks = [], lanes.in_blocks
    monkeypatch.setattr(lanes, "in_blocks", lambda *args: found.append(1) or in_blocks(*args))
    return found


def scanned(operation):
    def run(shared, xs):
        def step(carry, x):
            k, state = carry
            state = jnp.tanh(operation(state + shared * x) + k / 9)
            return (k + 1, state), state

        return lax.scan(step, (0, shared), xs, reverse=True)[1]

    return run


def reshaping(x):
    A = jnp.concatenate([jnp.outer(x, x[::-1]), np.eye(3)], 1)
    a, b = jnp.split(lax.reshape(A, (2, 9), (1, 0))[:, ::3], 2)
    return jnp.pad(a[0, :2], (1, 0), constant_values=x[0]) + jnp.stack([*b[0]]) + jnp.tile(x[:1], 3)


def products(x):
    y = jnp.einsum("bij,i,bik->jbk", WEIGHTS, x, jnp.sin(WEIGHTS * x[0]))
    y = jnp.einsum("jbk,bij->ik", y, WEIGHTS) / 9
    return y.sum(1) + y.max() - y.prod(1) * jnp.any(y > 1) + jnp.outer(x > 0, x < 1) @ (x > 0)


def indexing(x):
    i = x.argmax()
    y = x.at[i].add(jnp.asarray(TABLE)[jnp.searchsorted(np.sort(TABLE), x[0]) % 6])
    return y + jnp.interp(x, np.sort(TABLE), TABLE) + x[np.array([2, 0, 0])] + jnp.cumsum(x)


def solving(x):
    A = jnp.outer(x, x[::-1]) + 3 * np.eye(3)[::-1]
    return jnp.linalg.solve(A, x) + jnp.diag(jnp.linalg.cholesky(A @ A.T))


def branching(x):
    y = lax.switch(x.argmin(), [jnp.sin, lambda x: np.ones(3), lambda x: x[::-1]], x)
    return y + when_any(x[0] > 1, lambda x: lax.map(jnp.square, x), x)


def special(x):
    return jnp.sinc(x) + jnp.arctan2(x, x[0]) + jax.nn.softplus(x) + lax.clamp(0.0, x, 1.0) ** 3


def nested(x):
    return jax.vmap(fuse(lambda w: jnp.cos(w @ x)))(WEIGHTS[0].T[:3])


OPERATIONS = reshaping, products, indexing, solving, branching, special, nested


@pytest.mark.parametrize("operation", OPERATIONS)
def test_values_and_gradients_are_those_of_vmap(operation, batches):
    rng = np.random.default_rng(1)
    args, run = (rng.normal(size=3), rng.normal(size=(17, 10, 3))), scanned(operation)

    def gradients(wrap):
        total = wrap(jax.value_and_grad(lambda *args: jnp.sin(run(*args)).sum(), (0, 1)))
        return jax.jit(jax.vmap(total, (None, 0)))(*args)

    close(gradients(fuse), gradients(lambda f: f), 1e-10)
    assert batches


@pytest.mark.parametrize("shape", [(16,), (101,), (20, 2), (2, 20)])
def test_any_number_of_members_and_of_batch_axes(shape, batches):
    run, xs = scanned(jnp.flip), np.random.default_rng(2).normal(size=(*shape, 10, 3))
    ours, plain = fuse(run), run
    for _ in shape:
        ours, plain = jax.vmap(ours, (None, 0)), jax.vmap(plain, (None, 0))
    close(ours(np.ones(3), xs), plain(np.ones(3), xs), 1e-13)
    assert batches


def test_a_loop_runs_only_for_the_lanes_that_reach_it(batches):
    def halvings(x):  # This never ends for infinity.
        return lax.while_loop(lambda s: s[1] > 1, lambda s: (s[0] + 1, s[1] / 2), (0, x))[0]

    def count(x):
        return lax.cond(jnp.isinf(x[0]), lambda: jnp.array([-1, -1]), lambda: jax.vmap(halvings)(x))

    powers = np.arange(40).reshape(20, 2)
    xs = 2.0**powers
    xs[3], powers[3] = np.inf, -1
    np.testing.assert_array_equal(jax.vmap(fuse(count))(xs), powers)
    assert batches


def test_random_keys_and_library_calls_outside_the_scan(batches):
    def run(key, x):
        noise = lax.cond(x[0] > 0, lambda: key, lambda: jax.random.fold_in(key, 1))
        xs = jax.random.normal(noise, (10, 3))
        return scanned(jnp.flip)(jnp.linalg.eigvalsh(jnp.outer(x, x) + xs.T @ xs), xs)

    args = jax.random.split(jax.random.key(0), 18), np.random.default_rng(3).normal(size=(18, 3))
    close(jax.vmap(fuse(run))(*args), jax.vmap(run)(*args), 1e-12)
    assert batches


def on_the_host(x):
    return jax.pure_callback(np.sin, jax.typeof(x), x)


@pytest.mark.parametrize(
    ("operation", "members"), [(jnp.flip, 3), (jnp.sort, 20), (on_the_host, 20)]
)
def test_few_members_and_library_calls_run_in_turn(operation, members, batches):
    run, xs = scanned(operation), np.random.default_rng(4).normal(size=(members, 10, 3))
    expected = lax.map(lambda xs: run(np.ones(3), xs), xs)
    close(jax.vmap(fuse(run), (None, 0))(np.ones(3), xs), expected, 1e-13)
    assert not batches


@pytest.mark.optimized
def test_a_wide_step_compiles_as_a_kernel(batches):
    wide = np.linspace(0, 1, 32 * 20 * 3).reshape(32, 20, 3)

    @scanned
    def run(x):
        y = jnp.sin(wide * x) + jnp.tanh(wide * x) * jnp.exp(wide - x * x)
        return y.mean((0, 1)) + (wide * x).argmax(0).min(0) / 99

    args = np.ones(3), np.random.default_rng(5).normal(size=(92, 10, 3))
    ours = jax.jit(jax.vmap(fuse(run), (None, 0)))
    assert "xla_cpu_small_call" in ours.lower(*args).as_text()
    close(ours(*args), jax.vmap(run, (None, 0))(*args), 1e-12)
    assert batches


def test_a_member_that_fails_or_is_singular_leaves_every_bit_of_its_neighbours(batches):
    def model(p):
        return sj.StateSpace(
            lambda x, u: jnp.array([x[0] + 0.1 * x[1], x[1] - p["g"] * jnp.sin(x[0])]),
            lambda x, u: jnp.arctan2(x[:1], 2.0),
            p["q"],
            0.1,
            jnp.array([p["x0"], 0.0]),
            p["p0"],
        )

    one = jax.value_and_grad(lambda p, ys: sj.log_likelihood(model, p, ys))
    batch = jax.jit(jax.vmap(one))
    ys = np.random.default_rng(6).normal(size=(20, 12, 1))
    params = {name: np.linspace(0.1, 0.4, 20) for name in ("g", "q", "x0", "p0")}
    before = batch(params, ys)

    params, ys = jax.tree.map(np.copy, (params, ys))
    params["g"][0], params["q"][1], params["x0"][2], params["p0"][3] = np.nan, -1, 1e6, 0
    ys[4, 3], ys[5, 7:] = np.inf, np.nan
    after = batch(params, ys)
    assert batches
    for a, b in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        assert np.asarray(a)[6:].tobytes() == np.asarray(b)[6:].tobytes()
    assert np.flatnonzero(after[0] == -np.inf).tolist() == [0, 1, 4]
    in_turn = jax.jit(lambda *args: lax.map(lambda x: one(*x), args))(params, ys)
    for a, b in zip(jax.tree.leaves(after), jax.tree.leaves(in_turn), strict=True):
        np.testing.assert_allclose(a, b, 1e-7, equal_nan=False)


def test_pooled_series_and_their_fits_are_those_of_each_alone(batches):
    rng, model, start = np.random.default_rng(7), sj.models.local_level, {"r": 1.0}
    ys = rng.normal(size=(18, 30, 1)).cumsum(1) + rng.uniform(1, 9, (18, 1, 1)) * rng.normal(
        size=(18, 30, 1)
    )
    ys[3, 20:] = np.nan

    def fit(y):
        result = sj.fit(model, start, y, constraints=sj.positive, information=None)
        return result.params, result.status, result.log_likelihood

    close(jax.jit(jax.vmap(fit))(ys), jax.tree.map(lambda *x: np.stack(x), *map(fit, ys)), 1e-7)
    pooled = jax.jit(lambda ys: sj.log_likelihood(model, start, ys))(ys)
    close(pooled, sum(sj.log_likelihood(model, start, y) for y in ys), 1e-12)
    assert len(batches) == 2


@pytest.mark.parametrize(
    ("rule", "count", "in_lanes"),
    [
        (sj.rules.symmetric(3), 20, True),
        (sj.rules.iterated(), 20, False),
        (sj.rules.iterated(), 300, True),
    ],
)
def test_the_iterations_are_compiled_for_lanes_only_for_many_series(batches, rule, count, in_lanes):
    def model(r):
        return sj.StateSpace(lambda x, u: x, lambda x, u: jnp.exp(x), 0.1, r, 0.0, 1.0)

    ys = np.ones((count, 10, 1))
    jax.jit(jax.grad(lambda r: sj.log_likelihood(model, r, ys, rule=rule))).lower(0.1)
    assert bool(batches) == in_lanes
