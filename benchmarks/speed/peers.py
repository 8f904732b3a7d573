"""sigmajax beside dynamax, cuthbert and filterpy. A cell is run time, compile time and memory."""

import argparse
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import sigmajax as sj
from benchmarks.shared import harness, problems
from benchmarks.speed import libraries

LIBRARIES = ["sigmajax", "dynamax", "cuthbert", "filterpy"]


class Case(NamedTuple):
    title: str
    work: str
    data: Any
    states: int = 5
    gauss_hermite: int = 0
    compared: slice = slice(None)
    start: Any = 0.1


def _ring(n):
    return np.asarray(problems.ring(n).simulate(1, 200).observations[0])


def _long():
    return problems.tracks(1, 1000)[0]


_batch = partial(problems.tracks, 100, 50)
_ten = partial(Case, "The same with 10 parameters", "gradient", start=np.full(10, 0.1))

CASES = {
    "value": Case("Likelihood, 1,000 steps", "value", _long),
    "gradient": Case("Its value and gradient", "gradient", _long),
    "gradient-10": _ten(_long),
    "values": Case("Likelihood, 100 series of 50 steps", "value", _batch),
    "gradients": Case("Their values and gradients", "gradient", _batch),
    "gradients-10": _ten(_batch),
    "fits": Case("100 fits", "fit", _batch),
    # The likelihood of the near miss has jumps, so optimisers need not agree on it.
    "near-miss": Case(
        "100 fits, one near a sensor",
        "fit",
        problems.tracks_with_a_near_miss,
        compared=slice(1, None),
    ),
    "hermite": Case("Gauss-Hermite 3, the 100 series", "value", _batch, gauss_hermite=3),
    "20": Case("20 states, 200 steps", "value", partial(_ring, 20), 20),
    "20-gradient": Case("Its value and gradient", "gradient", partial(_ring, 20), 20),
    "20-gradient-10": _ten(partial(_ring, 20), 20),
    "50": Case("50 states, 200 steps", "value", partial(_ring, 50), 50),
    "50-gradient": Case("Its value and gradient", "gradient", partial(_ring, 50), 50),
    "50-gradient-10": _ten(partial(_ring, 50), 50),
}


def build(library, name, ys):
    case = CASES[name]
    problem = problems.turn() if case.states == 5 else problems.ring(case.states)
    value = getattr(libraries, library)(problem, case.gauss_hermite)
    if library == "filterpy":
        each = value if ys.ndim == 2 else lambda sd, ys: np.array([value(sd, y) for y in ys])
        return each, (case.start, ys)

    def fit(start, ys):
        return sj.fit(problem.model, start, ys, constraints=sj.positive, information=None).params

    function = {
        "value": value,
        "gradient": jax.value_and_grad(value),
        "fit": fit if library == "sigmajax" else partial(libraries.fit_by_lbfgs, value),
    }[case.work]
    return jax.jit(function if ys.ndim == 2 else jax.vmap(function, (None, 0))), (case.start, ys)


def agrees(case, ours, theirs):
    pairs = zip(jax.tree.leaves(ours.answer), jax.tree.leaves(theirs.answer), strict=True)
    return all(
        np.allclose(np.ravel(a)[case.compared], np.ravel(b)[case.compared], 1e-4, 0)
        for a, b in pairs
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--peers", nargs="*", choices=LIBRARIES[2:], default=LIBRARIES[2:], help="besides dynamax"
    )
    parser.add_argument("--limit", type=float, default=60, help="seconds to compile and run once")
    parser.add_argument("--against", metavar="REVISION", help="also time an earlier sigmajax")
    options = parser.parse_args()
    with harness.package_at(options.against) as earlier:
        run(options, {options.against: earlier} if earlier else {})


def run(options, folders):
    names, wrong = [*LIBRARIES[:2], *options.peers, *folders], []
    print(harness.machine())
    harness.header("Work", "Speed over dynamax", *names)
    for name in options.cases:
        case = CASES[name]
        able = [
            x for x in names if x != "filterpy" or (case.work == "value" and not case.gauss_hermite)
        ]
        ys = case.data()
        contenders = {x: ("sigmajax" if x in folders else x, name, ys) for x in able}
        results = harness.compare(build, contenders, options.limit, folders)
        ours, peer = results["sigmajax"], results["dynamax"]
        cells = {x: harness.cell(timing) for x, timing in results.items()}
        for library, theirs in results.items():
            if ours and theirs and not agrees(case, ours, theirs):
                cells[library] += ", DISAGREES"
                wrong.append(f"{library} on {name}")
        ratio = f"{peer.seconds / ours.seconds:.1f}x" if ours and peer else "-"
        harness.row(case.title, ratio, *(cells.get(x, "-") for x in names))
    if wrong:
        raise SystemExit(f"The answers disagree: {', '.join(wrong)}.")


if __name__ == "__main__":
    main()
