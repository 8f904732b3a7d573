"""A level with a fixed seasonal pattern, beside statsmodels, whose start is diffuse."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import sigmajax as sj
from benchmarks.shared import harness
from benchmarks.speed.first_result import in_fresh_processes

VARIANCES, START = np.array([0.01, 0.001]), np.array([0.1, 0.1])


def structural(period, diffuse):
    def f(x, u):
        return jnp.r_[x[0], -x[1:].sum(), x[1:-1]]

    def model(p):
        Q, m0 = p[1] * np.eye(period)[0], np.zeros(period)
        flat = {"diffuse": range(period)} if diffuse else {}
        return sj.StateSpace(f, lambda x, u: x[0] + x[1], Q, p[0], m0, 1.0, **flat)

    return model


def build(start, work, period, ys):
    if start == "statsmodels":
        warnings.simplefilter("ignore")
        options = {"seasonal": period, "stochastic_seasonal": False, "use_exact_diffuse": True}
        peer = sm.tsa.UnobservedComponents(ys, "llevel", **options)
        if work == "fit":
            return lambda: (lambda fit: (fit.llf, fit.bse))(peer.fit(disp=0)), ()
        return peer.loglike, (VARIANCES,)
    model = structural(period, start == "diffuse")

    def fit():
        result = sj.fit(model, START, ys, constraints=sj.positive)
        return result.log_likelihood, result.standard_errors

    if work == "fit":
        return fit, ()
    return jax.jit(lambda p: sj.log_likelihood(model, p, ys)), (VARIANCES,)


def first_fit(start, period, ys):
    fit, began = build(start, "fit", period, ys)[0], time.perf_counter()
    fit()
    return time.perf_counter() - began


def main():
    print(harness.machine())
    harness.header("Work", "statsmodels", "`P0=1`", "`diffuse`")
    for period, rows in (12, 192), (52, 1000):
        path = sj.simulate(jax.random.key(0), structural(period, False), VARIANCES, rows)
        ys, starts = np.asarray(path.observations[:, 0]), ("statsmodels", "proper", "diffuse")
        for work, title in ("value", f"{period} states, {rows:,} rows"), ("fit", "Its fit, again"):
            peer, *ours = harness.compare(
                build, {x: (x, work, period, ys) for x in starts}
            ).values()
            assert np.isclose(*(jax.tree.leaves(x.answer)[0] for x in (peer, ours[1])), 1e-5)
            cells = (f"{1e3 * x.seconds:.3g} ms, {peer.seconds / x.seconds:.1f}x" for x in ours)
            harness.row(title, f"{1e3 * peer.seconds:,.4g} ms", *cells)
        firsts = (in_fresh_processes(first_fit, start, period, ys) for start in starts[1:])
        harness.row("Its first fit", "", *(f"{seconds:.1f} s" for seconds in firsts))


if __name__ == "__main__":
    main()
