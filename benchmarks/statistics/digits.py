"""What rounding costs, as P0 grows from R to 1e14 R, against a filter and a smoother in 80 digits.

A result is right if it is within 0.1 in the log-likelihood, 0.05 standard deviations in every
filtered and smoothed mean, and 2% in every variance. A cell gives the greatest ratio up to which
all are right, and the least at which a call warns. A result that is wrong and does not warn fails.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sigmajax as sj
from benchmarks.shared import harness
from benchmarks.statistics import extended

DECADES = range(0, 15, 2)
TOLERANCES = np.array([0.1, 0.05, 0.02])


class Case(NamedTuple):
    """f and h take a state and a module of functions, and give a list."""

    f: Callable
    h: Callable
    Q: list
    R: list
    start: list
    rows: int = 300
    narrow: int = 0
    """So many of the last states keep a prior variance of R."""
    unit: float | None = None
    """The variance that a ratio multiplies, if it is not R."""


def _season(x, _):
    return [x[0], -x[1] - x[2] - x[3], x[1], x[2]]


def _swing(x, xp):
    speed = x[1] - 0.49 * xp.sin(x[0])
    return [x[0] + 0.05 * speed, speed]


def _moving(x, _):
    return [x[0] + x[1], x[1]]


def _first(x, _):
    return [x[0]]


CASES = {
    "Straight line, Q = 0": Case(_moving, _first, [0, 0], [1], [1, 0.01], 1000),
    "Parabola, Q = 0": Case(
        lambda x, _: [x[0] + x[1] + x[2] / 2, x[1] + x[2], x[2]], _first, [0] * 3, [1], [1, 0.1, 0]
    ),
    "Level and bias": Case(
        lambda x, _: list(x), lambda x, _: [x[0] + x[1]], [1e-7, 0], [0.01], [2, 1], 2000
    ),
    "Seasonal": Case(_season, lambda x, _: [x[0] + x[1]], [0.1, 0.01, 0, 0], [1], [5, 1, -2, 0.5]),
    "Trend, R = 0": Case(_moving, _first, [0.3, 0.1], [0], [0, 1], unit=1),
    "Two sensors": Case(_moving, lambda x, _: [x[0], x[0] + x[1]], [0, 0.01], [1, 2], [0, 1], 100),
    "Damped sine": Case(
        lambda x, xp: [x[0] + x[1], 0.9 * x[1] + 0.1 * xp.sin(x[2]), 0.8 * x[2]],
        _first,
        [0, 0.01, 0.1],
        [1],
        [0, 1, 0],
        narrow=1,
    ),
    "Pendulum and bias": Case(
        lambda x, xp: [x[0], *_swing(x[1:], xp)],
        lambda x, xp: [x[0] + xp.sin(x[1])],
        [0, 0, 1e-4],
        [0.01],
        [3, 1, 0],
        narrow=2,
    ),
    "Pendulum, Q = 1e-14": Case(_swing, _first, [1e-14] * 2, [1e-4], [1.5, 0], 2000, narrow=2),
    "10 km known to 3 mm": Case(_moving, _first, [0, 1e-6], [1e-5], [1e4, 0.1], 1000),
}
WAYS = {
    "float32": (False, sj.rules.symmetric(3)),
    "float32, covariances": (False, None),
    "float64": (True, sj.rules.symmetric(3)),
    "float64, roots": (True, sj.rules.square_root()),
}


class _WithoutRoots(sj.rules.SigmaPointRule):
    """The same points, on covariances, and for affine functions too."""

    def __repr__(self):
        return "symmetric(3)"

    def sigma_points(self, n):
        return sj.rules.symmetric(3).sigma_points(n)

    def _has_roots(self, n):
        return False

    def _is_exact_if_affine(self, n):
        return False


def simulated(case):
    rng, x, ys = np.random.default_rng(0), np.array(case.start, float), []
    for _ in range(case.rows):
        x = case.f(x, np) + rng.normal(size=len(x)) * np.sqrt(case.Q)
        ys.append(case.h(x, np) + rng.normal(size=len(case.R)) * np.sqrt(case.R))
    return np.array(ys, np.float32).astype(float)


def errors(case, prior, ys, truth, x64, rule):
    """The three errors as multiples of what is allowed, and whether the calls warned."""
    f, h = (lambda x, u, g=g: jnp.stack(g(x, jnp)) for g in case[:2])
    with jax.enable_x64(x64), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        space = sj.StateSpace(f, h, *(np.array(x, float) for x in (case.Q, case.R, *prior)))
        results = [run(space, None, ys, rule=rule) for run in (sj.filter, sj.smooth)]
    found = []
    for result, (means, variances) in zip(results, truth[1:], strict=True):
        own = np.einsum("tii->ti", np.array(result.covs, float))
        assert not (own < 0).any()
        scale = np.where(variances > 1e-30, variances, min(x for x in case.Q + case.R if x))
        shifts = np.abs(np.array(result.means, float) - means) / scale**0.5
        value = abs(float(result.log_likelihood) - truth[0])
        found.append([value, shifts.max(), (np.abs(own - variances) / scale).max()])
    return np.max(found, 0) / TOLERANCES, bool(caught)


def cell(decades, outcomes):
    right, warned = np.array([((x <= 1).all(), warns) for x, warns in outcomes]).T
    if warned.all():
        return "warns"
    if len(decades) == 1 and right[0]:
        return "right"
    words = [f"1e{decades[right.cumprod().sum() - 1]}" if right[0] else "none"]
    words += [f"warns from 1e{decades[warned.argmax()]}"] * int(warned.any())
    words += [f"FAILS at 1e{k}" for k in np.array(decades)[~right & ~warned]]
    return ", ".join(words)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--errors", action="store_true", help="print those of every run too")
    options, dense = parser.parse_args(), _WithoutRoots()
    print(harness.machine())
    harness.header("Model", *WAYS)
    for name in options.cases:
        case, outcomes = CASES[name], {way: [] for way in WAYS}
        ys, wide = simulated(case), len(case.start) - case.narrow
        decades = DECADES if wide else [0]
        for decade in decades:
            variances = np.full(len(case.start), case.unit or case.R[0], float)
            variances[:wide] *= 10.0**decade
            prior = case.start, variances
            truth = extended.smooth(*case[:4], *prior, ys)
            for way, (x64, rule) in WAYS.items():
                outcomes[way].append(found := errors(case, prior, ys, truth, x64, rule or dense))
                if options.errors:
                    print(f"1e{decade} {way}:", *(f"{x:.1g}" for x in found[0]), "warns" * found[1])
        harness.row(name, *(cell(decades, each) for each in outcomes.values()))


if __name__ == "__main__":
    main()
