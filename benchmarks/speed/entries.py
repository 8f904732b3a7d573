"""How the costs grow with the number of measurements d, for 6 states and independent noise."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import sigmajax as sj
from benchmarks.shared import harness

STATES, ROWS, ROWS_OF_COUNTS = 6, 200, 20
KINDS = "linear", "nonlinear", "linear Poisson", "nonlinear Poisson"
FILTERS = "conventional", "univariate", "collapsed"


def data(kind, d):
    rng = np.random.default_rng(0)
    params = {"C": rng.normal(size=(d, STATES)) / 3, "r": rng.uniform(0.1, 0.3, d)}
    if "Poisson" in kind:
        return params, rng.poisson(1.0, (ROWS_OF_COUNTS, d)).astype(float)
    return params, rng.normal(size=(ROWS, d)) / 2


def build(kind, work, d):
    def f(x, u):
        return 0.9 * x + (0.3 * jnp.sin(jnp.roll(x, 1)) if "nonlinear" in kind else 0)

    def model(p):
        def h(x, u):
            return jnp.tanh(p["C"] @ x) if "nonlinear" in kind else p["C"] @ x

        R = sj.noise.poisson() if "Poisson" in kind else p["r"]
        return sj.StateSpace(f, h, 0.1, R, np.zeros(STATES), 1.0)

    def value(params, ys):
        return sj.log_likelihood(model, params, ys)

    if work in FILTERS:
        return peer(work, *data(kind, d)), ()
    return jax.jit(jax.value_and_grad(value) if work == "gradient" else value), data(kind, d)


def peer(method, params, ys):
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    eye = np.eye(STATES)
    parts = {"design": params["C"], "obs_cov": np.diag(params["r"]), "transition": 0.9 * eye}
    kalman = KalmanFilter(ys.shape[1], STATES, selection=eye, state_cov=0.1 * eye, **parts)
    kalman.bind(ys)
    kalman.initialize_known(np.zeros(STATES), 0.91 * eye)
    kalman.filter_univariate = method == "univariate"
    kalman.filter_collapsed = method == "collapsed"
    return kalman.loglike


def entries():
    sizes = 30, 300, 3000
    harness.header("Model", "Work", *(f"d = {d:,}" for d in sizes), "Time, memory of the last two")
    for kind in KINDS:
        for work in "value", "gradient":
            *_, few, many = found = harness.compare(
                build, {d: (kind, work, d) for d in sizes}
            ).values()
            growth = many.seconds / few.seconds, many.peak_megabytes / few.peak_megabytes
            harness.row(kind, work, *map(harness.cell, found), "{:.1f}x, {:.1f}x".format(*growth))

    ours, *theirs = harness.compare(
        build, {x: ("linear", x, 300) for x in ("value", *FILTERS)}
    ).values()
    assert all(np.isclose(ours.answer, each.answer, 1e-8) for each in theirs)
    harness.header("Linear, d = 300", *(f"statsmodels, {name}" for name in FILTERS))
    cells = (f"{1e3 * x.seconds:,.1f} ms, {x.seconds / ours.seconds:.1f}x" for x in theirs)
    harness.row(f"{1e3 * ours.seconds:.1f} ms", *cells)


def beside(earlier, sizes):
    harness.header("Model", "Work", *(f"Speed over the earlier version, d = {d}" for d in sizes))
    for kind in KINDS:
        for work in "value", "gradient":
            cells = []
            for d in sizes:
                both = dict.fromkeys(("now", "then"), (kind, work, d))
                now, then = harness.compare(build, both, folders={"then": earlier}).values()
                assert np.allclose(*(ravel_pytree(x.answer)[0] for x in (now, then)), 1e-8, 1e-8)
                cells.append(f"{1e3 * now.seconds:,.2f} ms, {then.seconds / now.seconds:.2f}x")
            harness.row(kind, work, *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="REVISION", help="compare with an earlier sigmajax")
    parser.add_argument("--sizes", nargs="+", type=int, default=[10, 300], help="for that")
    options = parser.parse_args()
    print(harness.machine())
    with harness.package_at(options.against) as earlier:
        beside(earlier, options.sizes) if earlier else entries()


if __name__ == "__main__":
    main()
