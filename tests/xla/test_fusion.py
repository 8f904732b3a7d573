"""The fast forms against the plain ones, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import close

import sigmajax as sj
from sigmajax._xla import Traced, derivatives, effort, fuse, holding
from sigmajax._xla.fast import kernel, medium, programs, rewrites, trigonometry
from sigmajax._xla.fast.lanes.arrays import written_out
from sigmajax._xla.fast.unrolled import unroll


def loop(A, xs):
    def step(x, row):
        x = jnp.tanh(A @ x + row)
        return x, x @ x

    return lax.scan(step, xs[0], xs)[1].sum()


def marked(function, *args):
    return "xla_cpu_small_call" in jax.jit(function).lower(*args).as_text()


TRANSFORMATIONS = {
    "eager": lambda f: f,
    "grad": lambda f: jax.grad(f, (0, 1)),
    "jacfwd": jax.jacfwd,
    "hessian": jax.hessian,
    "reverse twice": lambda f: jax.jacrev(jax.grad(f)),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f)),
    "vmap": lambda f: lambda A, xs: jax.vmap(f, (None, 2))(A, jnp.stack([xs, -xs], 2)),
    "grad of vmaps": lambda f: jax.grad(
        lambda A, xs: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(
            jnp.stack([A, A.T, -A]), jnp.stack([xs, 2 * xs])
        ).var()
    ),
    "in a scan": lambda f: jax.grad(
        lambda A, xs: lax.scan(lambda c, _: (f(c * A, xs) / 9, None), 1.0, length=2)[0]
    ),
    "constants": lambda f: lambda A, xs: jax.jit(lambda: f(np.eye(3), np.ones((1, 3))))(),
}


@pytest.mark.parametrize("transform", TRANSFORMATIONS.values(), ids=TRANSFORMATIONS)
def test_fusing_changes_no_result(transform):
    rng = np.random.default_rng(0)
    args = rng.normal(size=(3, 3)), rng.normal(size=(6, 3))
    close(transform(fuse(loop, scalar=True))(*args), transform(loop)(*args), 1e-11)


@pytest.mark.parametrize("name", ["jacfwd", "hessian", "reverse twice", "checkpoint", "in a scan"])
def test_a_gradient_in_forward_mode_changes_no_result(name):
    rng, transform = np.random.default_rng(0), TRANSFORMATIONS[name]
    args = rng.normal(size=derivatives.FORWARD_LIMIT), rng.normal(size=(6, 3))

    def few(a, xs):
        return loop(jnp.outer(a, jnp.cos(a)), xs)

    close(transform(fuse(few, scalar=True))(*args), transform(few)(*args), 1e-11)


@pytest.mark.parametrize(("size", "platforms"), [("b", ["cpu"]), ("2", ["cpu", "cuda"])])
def test_an_export_for_any_batch_size_or_platform_changes_no_result(size, platforms):
    rng = np.random.default_rng(0)
    A, xs = rng.normal(size=(3, 3)), rng.normal(size=(2, 6, 3))

    def batch(f):
        return jax.jit(jax.vmap(jax.value_and_grad(f), (None, 0)))

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"{size}, 6, 3"), float)
    exported = jax.export.export(batch(fuse(loop, scalar=True)), platforms=platforms)(A, shape)
    close(exported.call(A, xs), batch(loop)(A, xs), 1e-11)


def test_fusing_passes_the_checks_of_jax_on_types_and_leaks():
    def batch(wrap, A):
        return jax.vmap(wrap(lambda xs: loop(A, xs)))(np.ones((2, 6, 3)))

    with jax.checking_leaks(), jax.enable_checks(True):
        close(jax.jit(lambda A: batch(fuse, A))(np.eye(3)), batch(lambda f: f, np.eye(3)))


def test_only_equations_that_are_exactly_the_same_are_merged():
    ones, nearly = np.ones(1500), np.where(np.arange(1500) == 700, 1 + 1e-12, 1)

    def run(x):
        numbers = 1.0, 1 + 1e-12, np.array(1.0), np.array(1 + 1e-12), 0.0, -0.0, ones, nearly
        return [x * c for c in numbers], jnp.split(x, 2)[0], jnp.split(x, 2)[1]

    x = np.arange(1500.0)
    for ours, plain in zip(*(jax.tree.leaves(f(x)) for f in (fuse(run), run)), strict=True):
        assert np.asarray(ours).tobytes() == np.asarray(plain).tobytes()


def test_what_a_batch_shares_is_split_off():
    traced, _ = Traced.of(lambda a, x: (jnp.sin(a) * x, jnp.exp(a)), 1.0, 2.0)
    common, rest = programs.split(traced, [False, True])
    assert [e.primitive.name for e in rest.jaxpr.eqns] == ["mul"]
    close(rest.flat(np.nan, 2.0, *common.flat(1.0)), [2 * np.sin(1), np.e])


@pytest.mark.optimized
def test_every_operation_on_the_list_compiles_inside_a_kernel():
    unary = "abs acos asin asinh atan atanh cbrt ceil cos cosh digamma erf erf_inv erfc exp exp2"
    unary += " expm1 floor lgamma log sinh"
    unary += " log1p logistic neg round rsqrt sign sin sqrt square tan tanh bessel_i0e bessel_i1e"
    unary += " cospi exp2m1 log2p1 sinpi tanpi" * hasattr(lax, "sinpi")

    def step(x, i):
        parts = [getattr(lax, name)(x) for name in unary.split()]
        parts += [
            getattr(lax, name)(x, x[::-1]) for name in ("atan2", "div", "max", "min", "pow", "rem")
        ]
        parts += [
            jnp.sinc(x) + jnp.log2(x),
            jax.grad(lambda x: (jnp.tanh(x) + jnp.sinc(x) + lax.digamma(x)).sum())(x),
            jnp.arccosh(1 + x) * x.prod() + x[x.argmax()] - x[x.argmin()],
            jnp.interp(x, np.array([0, 0.5, 1]), np.array([1.0, 3, 2])),
            lax.clamp(0.3, x, 0.6),
            x[i],
            x**3 * x.max() - x.min(),
            jnp.tile(x[:1], 3),
        ]
        return x, jnp.concatenate([jnp.stack(parts), jnp.stack(parts, 1).reshape(-1, 3)], 1)

    def run(x):
        return lax.scan(step, x, jnp.array([[2, 0, 1], [0, 0, 2]]))[1]

    x = jnp.array([0.2, 0.7, 0.9])
    assert marked(fuse(run), x)
    close(fuse(run)(x), run(x), 1e-14)


@pytest.mark.optimized
@pytest.mark.parametrize(("ours", "libm"), [(jnp.sin, np.sin), (jnp.cos, np.cos)])
def test_fused_sines_are_right_to_the_last_digit(ours, libm):
    rng = np.random.default_rng(0)
    for x in (
        rng.uniform(-7, 7, 100_000),
        rng.uniform(-trigonometry.LARGEST, trigonometry.LARGEST, 100_000),
        10 ** rng.uniform(-300, 0, 1000),
        np.arange(0, trigonometry.LARGEST, np.pi / 4),
        10 ** rng.uniform(0, 15, 1000),
    ):
        np.testing.assert_array_max_ulp(fuse(ours)(x), libm(x), 2)
    zeros = np.array([0.0, -0.0])
    assert np.asarray(fuse(ours)(zeros)).tobytes() == libm(zeros).tobytes()
    assert np.isnan(fuse(ours)(np.array([np.inf, np.nan, 1]))).tolist() == [True, True, False]


@pytest.mark.optimized
def test_fused_angles_are_right_to_the_last_digits():
    rng = np.random.default_rng(0)
    for y, x in (rng.normal(size=(2, 100_000)), 10 ** rng.uniform(-150, 150, (2, 10_000))):
        np.testing.assert_array_max_ulp(fuse(jnp.arctan2)(y, x), np.arctan2(y, x), 3)
    special = np.array([0, 1, 3e-308, 5e-308, 1e308, 1.7e308, np.inf, np.nan])
    y, x = np.meshgrid(*[np.concatenate([special, -special])] * 2)
    ours, libm = np.asarray(fuse(jnp.arctan2)(y, x)), np.arctan2(y, x)
    np.testing.assert_allclose(ours, libm, 5e-16, np.finfo(float).tiny)  # XLA has no subnormals.
    assert (np.isnan(libm) | (np.signbit(ours) == np.signbit(libm))).all()


@pytest.mark.parametrize(
    "operation",
    [
        jnp.sort,
        lambda x: x.at[x.argmax()].max(4),
        lambda x: jnp.linalg.eigvalsh(jnp.diag(x)),
        lambda x: (x[:, None] * np.arange(9000.0)).mean(1),
    ],
)
def test_other_operations_fall_back_to_ordinary_code(operation):
    def run(x):
        return lax.scan(lambda x, _: (operation(x), None), x, length=3)[0]

    x = jnp.array([3.0, 1.0, 2.0])
    assert not marked(fuse(run), x)
    close(fuse(run)(x), run(x))


def test_the_likelihood_and_its_gradients_are_single_kernels(monkeypatch):
    def value(params):
        return sj.log_likelihood(sj.models.coordinated_turn, params, np.zeros((9, 2)))

    safe, refused = kernel._safe, []
    monkeypatch.setattr(kernel, "_safe", lambda e: safe(e) or refused.append(e.primitive))
    few, many = {"sd1": 0.1}, {"sd1": 0.1, "m0": np.ones(5)}
    for function, params in ((value, few), (jax.grad(value), few), (jax.grad(value), many)):
        assert marked(function, params)
    assert not refused


def unpacked(x):
    _, b, _, _ = x
    return b


@pytest.mark.parametrize(
    ("function", "reads"),
    [
        (lambda x: x[0], 1),
        (lambda x: x[1:3] * x[0], 3),
        (unpacked, 2),
        (jax.jit(lambda x: x[1]), 2),
        (lambda x: x[-1], 4),
        (lambda x: x, 4),
        (jnp.sum, 4),
        (lambda x: x[x[0].astype(int)], 4),
    ],
)
def test_leading_reads(function, reads):
    assert Traced.of(function, jnp.ones(4))[0].leading_reads() == reads


@pytest.mark.optimized
@pytest.mark.parametrize("n", [2, 4])
@pytest.mark.sample("2")
def test_library_calls_are_written_out_with_the_same_values_and_gradients(n):
    def parts(A):
        x, i = A[0], np.array([1, 0, 1, -1])
        L = jnp.linalg.cholesky(A @ A.T + np.eye(n))
        solves = [
            lax.linalg.triangular_solve(
                L.T if flip else L, A, left_side=left, lower=not flip, transpose_a=left
            )
            for left in (True, False)
            for flip in (True, False)
        ]
        sums = [lax.cumsum(A, 1, reverse=True), A.at[1].set(x * x), A.at[i, i[::-1]].add(x[0])]
        return jnp.stack([jnp.linalg.solve(A, A * A), jnp.linalg.inv(A), *solves, *sums])

    def run(As):
        def step(_, A):
            values, pull_back = jax.vjp(jax.vmap(parts), A)
            return None, (values, pull_back(np.cos(np.arange(values.size)).reshape(values.shape)))

        return lax.scan(step, None, As)[1]

    As = np.random.default_rng(n).normal(size=(20, 2, n, n))
    As[:5, :, 0, 0] = 0  # These need their pivots.
    assert marked(fuse(run), As)
    close(fuse(run)(As), jax.jit(run)(As), 1e-10)


@pytest.mark.optimized
@pytest.mark.parametrize(
    "write",
    [
        lambda x: x.at[2].set(x[2] * x[0]),
        lambda x: x.at[3:6].add(jnp.sin(x[:3])),
        lambda x: x.at[np.array([1, 1, 20])].add(x[:3] ** 2, mode="drop"),
        lambda x: x.reshape(3, 4).at[:, 1].set(x[:3] ** 2).ravel(),
    ],
)
def test_a_write_to_the_state_keeps_its_kernel_under_many_points_and_tangents(write):
    def run(X):
        def step(X, _):
            return jnp.tanh(jax.vmap(write, 1, 1)(X)), None

        return jax.jacfwd(lambda p: lax.scan(step, X + p[:, None], length=20)[0])(X[:, 0])

    X = np.random.default_rng(0).normal(size=(12, 24))
    assert marked(fuse(run), X)
    close(fuse(run)(X), jax.jit(run)(X), 1e-12)


@pytest.mark.optimized
def test_sines_that_do_not_depend_on_each_other_share_a_loop():
    def run(x, y):
        first = jnp.sin(x), jnp.cos(x), jnp.cos(y), jnp.sin(y[0, 0])
        return *first, jnp.sin(first[1] + first[2].sum()), jnp.cos(1e6 * first[0])

    x, y = np.linspace(-9, 9, 5), np.arange(6.0).reshape(2, 3)
    assert jax.jit(fuse(run)).lower(x, y).as_text().count("stablehlo.case") == 2
    close(fuse(run)(x, y), run(x, y), 1e-9)
    close(fuse(run)(x, y)[:5], run(x, y)[:5], 1e-14)
    any_length = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    close(jax.export.export(jax.jit(fuse(run)))(any_length, y).call(x, y), run(x, y), 1e-9)


@pytest.mark.optimized
@pytest.mark.parametrize("n", [9, 23])
@pytest.mark.sample("9")
def test_medium_products_and_factors_compile_inside_a_kernel(n):
    rng = np.random.default_rng(n)
    fixed = rng.normal(size=(n, 2 * n + 1))

    def step(_, A):
        L = jnp.linalg.cholesky(A @ A.T + A[0, 0] * np.eye(n))
        W = lax.linalg.triangular_solve(L + jnp.triu(A, 1), fixed, left_side=True, lower=True)
        batched = jnp.einsum("ikb,bkj->bji", jnp.stack([W, -W], 2), jnp.stack([fixed.T, W.T]))
        return None, (L, W @ fixed.T, batched, (W[:, :, None] * jnp.tile(A[0], 2)).sum(1))

    def run(As):
        return lax.scan(step, None, As)[1]

    As = rng.normal(size=(3, n, n))
    As[:, 0, 0] = 1, 2, -1000  # The last has no factor.
    assert marked(fuse(run), As)
    for ours, library in zip(fuse(run)(As), jax.jit(run)(As), strict=True):
        np.testing.assert_allclose(ours, library, 1e-10, 1e-11)


@pytest.mark.parametrize(("n", "parameters"), [(4, 40), (7, 8), (16, 12)])
@pytest.mark.sample("7-8")
def test_tangents_do_not_cost_a_scan_its_kernel(n, parameters):
    def model(z):
        f, h = lambda x, u: z.mean() * jnp.sin(jnp.roll(x, 1)), lambda x, u: jnp.tanh(x[::2])
        return sj.StateSpace(f, h, z[0], z[1], np.ones(n), 1.0)

    def fit(z):
        return sj.fit(model, z, np.ones((5, (n + 1) // 2)), max_iterations=1, information=None)

    assert marked(fit, np.ones(parameters))


@pytest.mark.optimized
def test_a_short_sum_over_large_arrays_is_written_out():
    def run(A, B):
        def step(B, _):
            return jnp.tanh(A @ B + (B * B[::-1]).sum(0) / 9), None

        return lax.scan(step, B, length=3)[0]

    A, B = (np.random.default_rng(0).normal(size=(9, columns)) for columns in (9, 300))
    with holding(effort.EFFORT, effort.Effort.KERNELS):
        assert marked(fuse(run), A, B)
        close(jax.jit(fuse(run))(A, B), run(A, B), 1e-12)


def test_a_rewrite_declines_a_parameter_that_it_does_not_list():
    def operations(A, x):
        factors = lax.linalg.cholesky(A), lax.linalg.lu(A), lax.linalg.triangular_solve(A, A)
        return A @ x, lax.sin(x), lax.concatenate([x, x], 0), x.at[0].set(1), lax.cumsum(x), factors

    def rewritten(equation):
        return rewrites.expand_product(equation) or rewrites.store(equation) or unroll(equation)

    equations = list(filter(rewritten, jax.make_jaxpr(operations)(np.eye(2), np.ones(2)).eqns))
    assert len(equations) == 8
    for equation in equations:
        novel = equation.replace(params={**equation.params, "novelty": True})
        assert not (rewritten(novel) or medium.loop(novel) or written_out(novel))
