"""How often a fit reaches the best optimum, claims one wrongly, and covers the truth.

Each trial has fresh data, and a start in which every parameter is up to a decade from the truth.
"""

import argparse
import collections
import warnings

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import sigmajax as sj
from benchmarks.shared import harness
from benchmarks.statistics.hard_models import CASES

NEAR = 0.05
"""A value within this of the best is at the optimum, and a claim is false if this can be gained."""


class Peer:
    """SciPy's optimisers on the same likelihood, in the logarithms of the parameters."""

    def __init__(self, case):
        def loss(z, ys):
            params = ravel_pytree(case.truth)[1](jax.numpy.exp(z))
            return -sj.log_likelihood(case.model, params, ys, **case.shared())

        self.loss, self.slope = jax.jit(loss), jax.jit(jax.value_and_grad(loss))

    def fit(self, z, ys):
        return scipy.optimize.minimize(self.slope, z, (ys,), "L-BFGS-B", jac=True)

    def gain_nearby(self, z, ys):
        """What a simplex gains within a tenth of each parameter."""
        options = {"initial_simplex": np.vstack([z, z + 0.02 * np.eye(len(z))]), "maxfev": 400}
        box = scipy.optimize.Bounds(z - 0.1, z + 0.1)
        found = scipy.optimize.minimize(
            self.loss, z, (ys,), "Nelder-Mead", bounds=box, options=options
        )
        return self.loss(z, ys) - found.fun


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def trial(case, peer, seed):
    """For each column of the table, the outcomes that this trial adds to it."""
    ys, (truth, unravel) = case.simulate(seed), ravel_pytree(case.truth)
    z = np.log(truth) + np.log(10) * np.random.default_rng(seed).uniform(-1, 1, len(truth))

    def fit(start, **options):
        return sj.fit(case.model, start, ys, constraints=sj.positive, **case.shared(), **options)

    one, eight, theirs = fit(unravel(np.exp(z))), fit(unravel(np.exp(z)), starts=8), peer.fit(z, ys)
    values = np.array([one.log_likelihood, eight.log_likelihood, -theirs.fun])
    best = np.nanmax([*values, fit(case.truth).log_likelihood])
    outcomes = dict(
        zip(["One start", "starts=8", "L-BFGS-B"], values[:, None] > best - NEAR, strict=True)
    )

    def is_false(claimed, z):
        return bool(claimed and not peer.gain_nearby(z, ys) <= NEAR)

    outcomes["False claims"] = [is_false(f.converged, np.log(flat(f.params))) for f in (one, eight)]
    outcomes["L-BFGS-B's"] = [is_false(theirs.success, theirs.x)]
    outcomes["Errors cover"] = outcomes["Profiles cover"] = []
    if eight.converged and outcomes["starts=8"][0]:
        estimate, errors = flat(eight.params), flat(eight.standard_errors)
        outcomes["Errors cover"] = np.abs(np.log(truth / estimate)) < 1.959964 * errors / estimate
        ends = sj.profile(case.model, eight, ys, **case.shared())
        outcomes["Profiles cover"] = (flat(ends.lower) <= truth) & (truth <= flat(ends.upper))
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--trials", type=int, default=50)
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    print(harness.machine())
    for name in options.cases:
        columns, peer = collections.defaultdict(list), Peer(CASES[name])
        for seed in range(options.trials):
            for column, outcomes in trial(CASES[name], peer, seed).items():
                columns[column].extend(outcomes)
        if name == options.cases[0]:
            harness.header("Model", *columns)
        harness.row(name, *(f"{np.mean(outcomes):.0%}" for outcomes in columns.values()))


if __name__ == "__main__":
    main()
