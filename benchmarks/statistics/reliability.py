"""How often a fit reaches the best optimum, claims one wrongly, and covers the truth.

Each trial has fresh data. Unless the case has a start of its own, every parameter starts up to a
decade from the truth.
"""

import argparse
import collections
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import sigmajax as sj
from benchmarks.shared import harness
from benchmarks.statistics.hard_models import CASES

NEAR = 0.05
"""A value within this of the best is at the optimum, and a claim is false if this can be gained."""


FLAT = 1e-3
"""A claim of flatness is false if a tenth of a parameter changes the best value by more."""


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


class Peer:
    """SciPy's optimisers on the same likelihood, in logarithms or in units of the true sizes."""

    def __init__(self, case):
        truth = case.truth.items()
        self.signed = flat({name: np.full(np.shape(x), name in case.signed) for name, x in truth})
        self.size = flat({name: np.full(np.shape(x), np.abs(x).max()) for name, x in truth})

        def loss(z, ys):
            entries = jnp.where(self.signed, z * self.size, jnp.exp(z * ~self.signed))
            params = ravel_pytree(case.truth)[1](entries)
            return -sj.log_likelihood(case.model, params, ys, **case.shared())

        self.loss, self.slope = jax.jit(loss), jax.jit(jax.value_and_grad(loss))

    def place(self, params):
        x = flat(params)
        return np.where(self.signed, x / self.size, np.log(np.where(self.signed, 1, x)))

    def fit(self, z, ys, **options):
        return scipy.optimize.minimize(self.slope, z, (ys,), "L-BFGS-B", jac=True, **options)

    def gain_nearby(self, z, ys):
        """What a simplex gains within a tenth of each parameter."""
        options = {"initial_simplex": np.vstack([z, z + 0.02 * np.eye(len(z))]), "maxfev": 400}
        box = scipy.optimize.Bounds(z - 0.1, z + 0.1)
        found = scipy.optimize.minimize(
            self.loss, z, (ys,), "Nelder-Mead", bounds=box, options=options
        )
        return self.loss(z, ys) - found.fun

    def is_flat(self, z, ys, entry):
        """Whether the others make up for a tenth of this entry, to one side or the other."""

        def change(step):
            moved = z + step * (np.arange(len(z)) == entry)
            held = [(x, x) if i == entry else (None, None) for i, x in enumerate(moved)]
            return self.fit(moved, ys, bounds=held, tol=1e-13).fun - self.loss(z, ys)

        return any(abs(change(step)) < FLAT for step in (0.1, -0.1))

    def refutes(self, fit, ys):
        """Whether a fit wrongly claims an optimum, or that the data leave an entry open."""
        z, loose = self.place(fit.params), np.flatnonzero(np.isnan(flat(fit.standard_errors)))
        if fit.status == sj.Status.UNIDENTIFIED and not all(self.is_flat(z, ys, i) for i in loose):
            return True
        return bool(fit.converged and not self.gain_nearby(z, ys) <= NEAR)


def trial(case, peer, seed):
    """For each column of the table, the outcomes that this trial adds to it."""
    ys, (truth, unravel) = case.simulate(seed), ravel_pytree(case.truth)
    factors = 10 ** np.random.default_rng(seed).uniform(-1, 1, len(truth))
    start = case.start or unravel(truth * factors)

    def fit(start, **options):
        options |= case.shared()
        return sj.fit(case.model, start, ys, constraints=case.constraints(), **options)

    one, eight, theirs = fit(start), fit(start, starts=8), peer.fit(peer.place(start), ys)
    values = np.array([one.log_likelihood, eight.log_likelihood, -theirs.fun])
    best = np.nanmax([*values, fit(case.truth).log_likelihood])
    outcomes = dict(
        zip(["One start", "starts=8", "L-BFGS-B"], values[:, None] > best - NEAR, strict=True)
    )
    outcomes["False claims"] = [peer.refutes(each, ys) for each in (one, eight)]
    outcomes["L-BFGS-B's"] = [bool(theirs.success and not peer.gain_nearby(theirs.x, ys) <= NEAR)]
    outcomes["Errors cover"] = outcomes["Profiles cover"] = []
    # A loading's sign and a moving average's root have twins, so there no one value is the truth.
    if eight.converged and outcomes["starts=8"][0] and not case.signed:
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
        harness.row(name, *(f"{np.mean(x):.0%}" if x else "" for x in columns.values()))


if __name__ == "__main__":
    main()
