"""Store the installed version's results and signatures: `python tests/released/store.py 4`.

Run it once for each release whose pickles differ, before anything changes. `test_released.py` makes
the same calls, and compares them with what is stored.
"""

import functools
import inspect
import json
import math
import operator
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import sigmajax as sj

LEVEL, PARAMS = sj.models.local_level, {"q": 1469.0, "r": 15099.0}
YS = sj.datasets.nile().ys[:30]
PAIRS = np.hstack([YS, YS + 80 * np.sin(np.arange(30.0) ** 2)[:, None]])
COUNTS = np.array([3.0, 5, 2, np.nan, 8, 6, 9, 4])


def same(x, u):
    return x


def counted(R):
    return sj.StateSpace(same, same, 0.05, R, 1.5, 0.3)


def decay(p):
    f, Q = sj.discretize(lambda x, u: -p["rate"] * (x - 1100), p["q"], 1.0, substeps=2)
    return sj.StateSpace(f, same, Q, 15099.0, 1100.0, 1e4)


def ridge(p):
    return LEVEL({"q": p["a"] * p["b"], "r": p["r"]})


@functools.cache
def fit(max_iterations=30, **options):
    options |= {"constraints": sj.positive, "max_iterations": max_iterations}
    return sj.fit(LEVEL, PARAMS, YS, **options)


def profile():
    ys = sj.datasets.nile().ys
    return sj.profile(LEVEL, sj.fit(LEVEL, PARAMS, ys, constraints=sj.positive), ys)


def pair(p):
    """Two noisy readings of a level that has a flat prior."""
    return sj.StateSpace(same, lambda x, u: x * np.ones(2), p["q"], p["R"], 0.0, 0.0, diffuse=(0,))


def pair_fit():
    start = {"q": 1e3, "R": 1e4 * np.eye(2)}
    return sj.fit(pair, start, PAIRS, constraints=sj.covariance)


def prior(p):
    return -((p["q"] / 1e3) ** 2) / 2


def em():
    start = {"A": 1.0, "H": 1.0, "Q": np.eye(1) * 1e3, "R": 1e4, "m0": 0.0, "P0": 1e10}
    fixed = dict.fromkeys(["A", "H", "m0", "P0"], True)
    return sj.em(sj.LinearInParameters(same, same), start, YS, fixed=fixed, max_iterations=5)


def key():
    return jax.random.key(0)


def noise_models():
    noise = sj.noise
    return {
        "poisson": noise.poisson(),
        "negative_binomial": noise.negative_binomial(4.0),
        "binomial": noise.binomial(10),
        "student_t": noise.student_t(4.0, 2.0),
        "censored": noise.censored(4.0, 0.0, 9.0),
        "gaussian": noise.gaussian(operator.mul),
        "custom": noise.custom(math.hypot),
        "nonadditive": noise.nonadditive(0.5),
        "identity link": noise.poisson(link="identity"),
        "proportional": noise.censored(4.0, 0.0, 9.0, 0.1),
    }


def rules():
    rules = sj.rules
    return {
        "symmetric": rules.symmetric(5),
        "unscented": rules.unscented(1.0, 2.0, 1.0),
        "gauss_hermite": rules.gauss_hermite(4),
        "taylor": rules.taylor(),
        "custom": rules.custom([[-1.0], [1.0]], [0.5, 0.5]),
        "iterated": rules.iterated(rules.symmetric(5), 3),
    }


INFERENCE = {
    "filter": lambda: sj.filter(LEVEL, PARAMS, YS),
    "smooth": lambda: sj.smooth(LEVEL, PARAMS, YS),
    "pooled smooth": lambda: sj.smooth(LEVEL, PARAMS, YS.reshape(2, 15, 1)),
    "forecast": lambda: sj.forecast(LEVEL, PARAMS, YS, steps=3),
    "count forecast": lambda: sj.forecast(counted(sj.noise.poisson()), None, COUNTS, steps=2),
    "diagnose": lambda: sj.diagnose(LEVEL, PARAMS, YS, burn=1),
    "simulate": lambda: sj.simulate(key(), LEVEL, PARAMS, 5),
    "sample_states": lambda: sj.sample_states(key(), LEVEL, PARAMS, YS, samples=2),
    "predict": lambda: sj.predict(LEVEL(PARAMS), sj.Gaussian(0.0, 1.0)),
    "smooth_signal": lambda: sj.smooth_signal(LEVEL, PARAMS, YS),
    "residuals": lambda: sj.residuals(LEVEL, PARAMS, YS),
    "sampled futures": lambda: sj.sample_forecast(key(), LEVEL, PARAMS, YS, steps=2, samples=3),
    "stationary": lambda: sj.stationary(lambda x, u: 0.5 * x + 1, 3.0, 0.0),
    "sigma_points": lambda: sj.rules.symmetric(5).sigma_points(2),
    **{
        f"{proposal} particles": lambda proposal=proposal: sj.particle_log_likelihood(
            key(), LEVEL, PARAMS | {"P0": 1e6}, YS, proposal=proposal
        )
        for proposal in ("bootstrap", "gaussian", "guided")
    },
}
"""Results that are arrays alone."""

REPORTS = {
    "fit": fit,
    "fit with starts": lambda: fit(starts=3),
    "fit without errors": lambda: fit(information=None),
    "fit of an equation": lambda: sj.fit(
        decay, {"rate": 0.2, "q": 1e3}, YS, constraints=sj.positive, max_iterations=30
    ),
    "unidentified fit": lambda: sj.fit(
        ridge, {"a": 30.0, "b": 50.0, "r": 1e4}, YS, constraints=sj.positive, max_iterations=30
    ),
    "robust fit": lambda: fit(information="robust"),
    "fit with a prior": lambda: fit(200, log_prior=prior),
    "diffuse fit of a covariance": pair_fit,
    "fit by label": lambda: sj.fit(
        lambda p: LEVEL({"q": p.q, "r": p.r}), pd.Series(PARAMS), YS, constraints=sj.positive
    ),
    "check of a fit": lambda: sj.check_likelihood(key(), LEVEL, fit(), YS),
    "em": em,
    "profile": profile,
    "check_likelihood": lambda: sj.check_likelihood(key(), LEVEL, PARAMS, YS),
}
"""Results with a `summary()`."""

OTHERS = {
    "fits": lambda: jax.vmap(
        lambda ys: sj.fit(LEVEL, PARAMS, ys, constraints=sj.positive, max_iterations=30)
    )(np.stack([YS, YS[::-1]])),
    "derived": lambda: fit().derived(lambda p: p["q"] / p["r"]),
    "summary": lambda: fit().summary(),
    "comparison": lambda: sj.compare({"one": fit(), "three": fit(starts=3)}),
    "status": lambda: fit().status,
    "check_gradients": lambda: sj.check_gradients(LEVEL, PARAMS, YS),
    "custom forecast": lambda: sj.forecast(
        counted(sj.noise.custom(lambda y, s, u: -((y - s) ** 2), lambda k, s, u: s + 1)),
        None,
        COUNTS,
        steps=1,
    ),
    "noise": noise_models,
    "rules": rules,
    "constraints": lambda: [sj.positive, sj.covariance, sj.interval(0.0, 1e5)],
    "system": lambda: LEVEL(PARAMS),
    "dataset": sj.datasets.lynx_hare,
}


def signatures():
    """For each public function, the name and kind of each argument, and whether it is required."""
    public = {name: getattr(sj, name) for name in sj.__all__}
    for module in ("noise", "rules", "models", "datasets", "plot"):
        part = getattr(sj, module)
        public |= {f"{module}.{name}": getattr(part, name) for name in part.__all__}
    return {
        name: [
            [p.name, p.kind.name, p.default is p.empty]
            for p in inspect.signature(value).parameters.values()
        ]
        for name, value in public.items()
        if callable(value) and value not in (sj.Status, sj.Report)
    }


def main(version):
    jax.config.update("jax_enable_x64", True)
    results = {name: call() for name, call in (INFERENCE | REPORTS | OTHERS).items()}
    results["summaries"] = {name: str(results[name].summary()) for name in REPORTS}
    results["intervals"] = {
        name: results[name].interval(0.9) for name in results if name.endswith("forecast")
    }
    folder = Path(__file__).parent
    (folder / f"version_{version}.pickle").write_bytes(pickle.dumps(results))
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in signatures().items())
    (folder / f"signatures_{version}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(int(sys.argv[1]))
