"""How often a fit of the SIR model covers the truth, on outbreaks simulated event by event."""

import argparse
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import sigmajax as sj
from benchmarks.shared import harness

POPULATION = 38_000
SETTINGS = (38_000, 20), (23_000, 52)
"""Those susceptible at first, and the weeks for which an outbreak among them is followed."""
TRUTH = {"contact": 3.6, "recovery": 2.0, "reported": 0.056}
START = {"contact": 3.0, "recovery": 1.5, "reported": 0.1}
CHANGES = np.array([[-1.0, 0], [1, -1], [0, 1]])
"""What an infection and a recovery do to S, I and the week's recoveries."""


def sir(susceptible, first_cases):
    def model(p):
        def rates(x):
            per_case = jnp.array([p["contact"] * x[0] / POPULATION, p["recovery"]])
            return jnp.maximum(per_case * x[1], 0)

        f, Q = sj.discretize(
            lambda x, u: CHANGES @ rates(x),
            sj.noise.gaussian(lambda x, u: CHANGES * rates(x) @ CHANGES.T),
            dt=1.0,
            substeps=4,
            before=lambda x, u: x.at[2].set(0),
        )
        R, m0 = sj.noise.poisson(link="identity"), np.array([susceptible, first_cases, 0.0])
        return sj.StateSpace(f, lambda x, u: p["reported"] * x[2], Q, R, m0, 0.0)

    return model


def outbreak(rng, at_first, weeks):
    """Weekly reports, by Gillespie's method. An outbreak that dies out at once is drawn again."""
    (susceptible, infected), now, recovered = at_first, 0.0, np.zeros(weeks)
    while infected:
        infection = TRUTH["contact"] * susceptible * infected / POPULATION
        total = infection + TRUTH["recovery"] * infected
        now += rng.exponential() / total
        if now >= weeks:
            break
        if rng.random() * total < infection:
            susceptible, infected = susceptible - 1, infected + 1
        else:
            infected -= 1
            recovered[int(now)] += 1
    if recovered.sum() < 100:
        return outbreak(rng, at_first, weeks)
    return rng.poisson(TRUTH["reported"] * recovered).astype(float)


def trial(model, ys):
    """Whether the truth has a likelihood and a gradient, the fit converges, and each is covered."""
    value, gradient = sj.log_likelihood(model, TRUTH, ys), sj.score(model, TRUTH, ys)
    fit = sj.fit(model, START, ys, constraints=sj.positive, progress=False)
    gaps = (
        np.log(fit.params[name] / truth) * fit.params[name] / fit.standard_errors[name]
        for name, truth in TRUTH.items()
    )
    finite = np.isfinite([value, *jax.tree.leaves(gradient)]).all()
    return finite, bool(fit.converged), *(abs(gap) < 1.96 for gap in gaps)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=60)
    trials = parser.parse_args().trials
    warnings.simplefilter("ignore")  # Failures are counted.
    covered = (f"`{name}` covered" for name in TRUTH)
    harness.header("Reproduction number", "First cases", "Finite", "Converged", *covered)
    for (susceptible, weeks), first_cases in itertools.product(SETTINGS, (1, 20, 100)):
        rng, model = np.random.default_rng(first_cases), sir(susceptible, first_cases)
        outbreaks = (outbreak(rng, (susceptible, first_cases), weeks) for _ in range(trials))
        shares = np.mean([trial(model, ys) for ys in outbreaks], 0)
        reproduction = TRUTH["contact"] / TRUTH["recovery"] * susceptible / POPULATION
        harness.row(f"{reproduction:.2f}", first_cases, *(f"{share:.0%}" for share in shares))


if __name__ == "__main__":
    main()
