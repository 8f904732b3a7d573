"""What is lowered for CUDA. No accelerator is needed, and none is timed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import autoregression, close, random_cov

import sigmajax as sj
from sigmajax._xla import driving
from sigmajax._xla.fast.straight import straightened

N, KEY = 12, jax.random.key(0)
RNG = np.random.default_rng(0)
COV, YS = random_cov(RNG, N), RNG.normal(size=(6, 3))


def coupled(z, n=N, R=None):
    f = lambda x, u: z[0] * jnp.tanh(COV[:n, :n] @ x)  # noqa: E731
    R = z[2] if R is None else R
    return sj.StateSpace(f, lambda x, u: x[:3], z[1] * COV[:n, :n], R, np.ones(n), z[3])


def diffuse(z):
    return sj.StateSpace(
        lambda x, u: z[0] * x, lambda x, u: x, z[1], z[2], np.ones(3), 0, diffuse=[0]
    )


def likelihood(z, model=coupled, **options):
    return sj.log_likelihood(model, z, np.round(YS**2), **options)


JOBS = {
    "gradient": jax.grad(likelihood),
    "roots": jax.grad(lambda z: likelihood(z, rule=sj.rules.square_root())),
    "smooth": jax.grad(lambda z: sj.smooth(coupled, z, YS).covs.sum()),
    "predict": lambda z: sj.predict(coupled(z), sj.Gaussian(np.ones(N), COV)),
    "simulate": lambda z: sj.simulate(KEY, coupled, z, 6),
    "sample_states": lambda z: sj.sample_states(KEY, coupled, z, YS),
    "diffuse": jax.grad(lambda z: sj.filter(diffuse, z, YS).means.sum()),
    "fit": lambda z: sj.fit(diffuse, z, YS, information="robust").covariance,
    "stationary": jax.grad(lambda z: sj.stationary(coupled(z).f, COV, np.ones(N)).cov.sum()),
}


def lowered(function):
    export = jax.export.export(jax.jit(lambda z: function(z)), platforms=["cuda"])
    return export(np.full(4, 0.5)).mlir_module()


@pytest.mark.sample("gradient-plain", "predict-fast", "simulate-fast")
@pytest.mark.parametrize("path", ["fast", "plain"])
@pytest.mark.parametrize("job", JOBS)
def test_every_product_has_full_precision(job, path, monkeypatch):
    monkeypatch.setenv("SIGMAJAX_PLAIN", str(int(path == "plain")))
    with jax.default_matmul_precision(None):  # Importing dynamax sets it.
        products = re.findall(r"stablehlo\.dot_general.*", lowered(JOBS[job]))
    assert products or job == "fit"
    assert all("[HIGHEST, HIGHEST]" in product for product in products)


def test_the_model_keeps_a_precision_that_the_caller_chose():
    with jax.default_matmul_precision("high"):
        text = lowered(JOBS["simulate"])
    assert "[HIGH, HIGH]" in text and "[HIGHEST, HIGHEST]" in text


def branches_in_loops(text):
    """The number of branches that some loop reaches, also through calls."""
    functions = dict(re.findall(r"(?ms)^  func\.func \w+ @\"?([^\"(]+)\"?\((.*?)^  }", text))

    def count(body):
        called = re.findall(r"\bcall @\"?([^\"(]+)", body)
        return len(re.findall(r"stablehlo\.(case|if)\b", body)) + sum(
            count(functions[x]) for x in called
        )

    loops = re.findall(r"(?ms)^( +)[^\n]*stablehlo\.while.*?^\1} do {(.*?)^\1}", text)
    assert loops
    return sum(count(body) for _, body in loops)


LOOPS = {
    "value": likelihood,
    "gradient": JOBS["gradient"],
    "counts": jax.grad(lambda z: likelihood(z, lambda z: coupled(z, 3, sj.noise.poisson()))),
    "batch": lambda z: jax.vmap(jax.grad(likelihood))(jnp.stack([z, z])),
    "smooth": lambda z: sj.smooth(coupled, z, YS).covs,
}


@pytest.mark.sample("value", "gradient")
@pytest.mark.parametrize("job", LOOPS)
def test_no_loop_holds_a_branch(job):
    assert branches_in_loops(lowered(LOOPS[job])) == 0


def test_the_count_of_branches_sees_those_of_the_plain_path(monkeypatch):
    monkeypatch.setenv("SIGMAJAX_PLAIN", "1")
    assert branches_in_loops(lowered(likelihood)) > 0


@pytest.mark.sample("value")
@pytest.mark.parametrize("job", ["value", "gradient", "counts"])
def test_the_loops_without_branches_give_the_same_whether_or_not_one_is_wanted(job):
    usual, straight = jax.jit(LOOPS[job]), jax.jit(lambda z: straightened(LOOPS[job], z)[0])
    for z in np.array([[0.5, 0.5, 0.5, 0.5], [0.5, 0.5, 0.5, 0]]):
        close(straight(z), usual(z))


def test_an_eager_batch_of_fits_is_one_program_on_an_accelerator(monkeypatch):
    calls = []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(driving, "_compiled_whole", lambda *args, **_: calls.append(args) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jax.vmap(lambda ys: sj.fit(autoregression, dict.fromkeys("aqr", 0.5), ys))(YS.T)
    assert any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(calls))
