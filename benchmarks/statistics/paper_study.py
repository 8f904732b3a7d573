"""The paper's coordinated-turn study. Stop it at any time: it resumes where it left off."""

import argparse
import dataclasses
import functools
import json
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import quadriceps

import sigmajax as sj
from benchmarks.shared import harness

HERE = Path(__file__).parent
TURN = sj.models.coordinated_turn()
START, TOLERANCE, EM_ITERATIONS = 0.1, 1e-9, 32
RAN_ITS_COURSE = sj.Status.CONVERGED, sj.Status.MAX_ITERATIONS
REFERENCE = "GHKF 7"
RULES = {  # In order of cost, since each starts from the estimates of the one before.
    "EKF": sj.rules.taylor(),
    "UKF 3": sj.rules.symmetric(3),
    "UKF 5": sj.rules.symmetric(5),
    "Positive 7": sj.rules.custom(*quadriceps.ghpos(5, p=7)),
    "UKF 7": sj.rules.symmetric(7),
    "GHKF 3": sj.rules.gauss_hermite(3),
    "GHKF 5": sj.rules.gauss_hermite(5),
    REFERENCE: sj.rules.gauss_hermite(7),
}


def prior(path, spread):
    """m0 and P0 for an initial-location sd, moved towards the truth so as to stay consistent."""
    location = np.arange(5) < 2
    m0 = jnp.where(
        location, path.initial_state + spread / 0.5 * (TURN.m0 - path.initial_state), TURN.m0
    )
    return {"m0": m0, "P0": jnp.where(location, spread**2, np.diag(TURN.P0))}


@functools.cache
def direct(rule, angles=(), smooth=True):
    """Fit the first sensor's sd on every track. The paper does not treat bearings as angles."""

    def run(path, start, spread):
        def model(sd):
            turn = sj.models.coordinated_turn({"sd1": sd, **prior(path, spread)})
            return dataclasses.replace(turn, observation_angles=angles)

        ys = path.observations
        fit = sj.fit(
            model,
            start,
            ys,
            rule=rule,
            constraints=sj.positive,
            information=None,
            tolerance=TOLERANCE,
        )
        result = {"estimate": fit.params, "status": fit.status, "iterations": fit.iterations}
        if not smooth:
            return result | {"iterates": fit.history.params}
        errors = (sj.smooth(model, fit.params, ys, rule=rule).means - path.states)[:, :2]
        return result | {"rmse": jnp.sqrt((errors**2).sum(1).mean())}

    return jax.jit(jax.vmap(run, (0, 0, None)))


def by_em(rule, iterations, pairwise="conditional", with_Q=False):
    """Only Q's step needs pairs of states, so without it `pairwise` changes nothing."""
    model = sj.LinearInParameters(None, None, f_offset=TURN.f, h_offset=TURN.h)
    start = {"Q": TURN.Q, "R": [START**2, 0.1**2], "m0": TURN.m0, "P0": TURN.P0}
    fixed = {"Q": not with_Q, "R": [False, True], "m0": True, "P0": True}

    def run(ys):
        options = {"pairwise": pairwise, "max_iterations": iterations, "tolerance": 0.0}
        fit = sj.em(model, start, ys, rule=rule, fixed=fixed, information=None, **options)
        return {
            "iterates": jnp.sqrt(fit.history.params["R"][:, 0]),
            "status": fit.status,
            "iterations": fit.iterations,
        }

    return jax.jit(jax.vmap(run))


def timed(function, *args):
    """The result, with the mean time of one evaluation on one track. Compiling is not counted."""
    function = function.lower(*args).compile()
    start = time.perf_counter()
    result = jax.device_get(function(*args))
    return result | {"seconds": (time.perf_counter() - start) / (result["iterations"] + 1).sum()}


def warm_start(result):
    return np.where(result["status"] == sj.Status.CONVERGED, result["estimate"], START)


def failures(result, fine=(0,)):
    codes, counts = np.unique(result["status"], return_counts=True)
    return {
        str(code): int(count) for code, count in zip(codes, counts, strict=True) if code not in fine
    }


def accuracy(result, reference):
    """Every track counts in the median, with the estimate at which its fit stopped."""
    return {
        "median_error": np.median(np.abs(result["estimate"] - reference)),
        "mean_rmse": np.nanmean(result["rmse"]),
        "without_smoother": int(np.isnan(result["rmse"]).sum()),
        "failures": failures(result),
    }


def convergence(result, reference, fine=(0,)):
    steps = np.minimum(np.arange(EM_ITERATIONS + 1), result["iterations"][:, None])
    iterates = np.take_along_axis(result["iterates"], steps, 1)
    return {
        "seconds_per_iteration": result["seconds"],
        "median_errors": np.median(np.abs(iterates - reference[:, None]), 0),
        "last_track": iterates[-1],
        "failures": failures(result, fine),
    }


def study(tracks, spreads, rules, store, timing=True):
    keys = jax.random.split(jax.random.key(0), tracks)
    paths = jax.vmap(lambda key: sj.simulate(key, TURN, None, 50))(keys)
    first, began = np.full(tracks, START), time.perf_counter()

    def saved(name, function, *args):
        file = store / f"{tracks} tracks, {name}.npz"
        if not file.exists():
            np.savez(store / "unfinished.npz", **function(*args))
            (store / "unfinished.npz").rename(file)
            print(f"{time.perf_counter() - began:6.0f} s  {name}", flush=True)
        return dict(np.load(file))

    results = {"tracks": tracks, "reference": rules[-1], "machine": harness.machine()}
    results |= {part: {} for part in ("accuracy", "angles", "direct", "em", "pairwise")}
    for spread in sorted(spreads):
        fits, start = {}, first
        for name in rules:
            fits[name] = saved(f"sd {spread}, {name}", direct(RULES[name]), paths, start, spread)
            start = warm_start(fits[name])
        reference = fits[rules[-1]]["estimate"]
        results["accuracy"][spread] = {name: accuracy(fit, reference) for name, fit in fits.items()}

    # The rest is at the widest spread.
    marked = {}
    for name in rules:
        start = warm_start(fits[name])
        marked[name] = saved(f"angles, {name}", direct(RULES[name], (0, 1)), paths, start, spread)
    results["angles"] = {
        name: accuracy(fit, marked[rules[-1]]["estimate"]) for name, fit in marked.items()
    }
    for name in rules if timing else []:
        run = saved(
            f"timed, {name}", timed, direct(RULES[name], smooth=False), paths, first, spread
        )
        results["direct"][name] = convergence(run, reference)
        if not name.startswith("UKF"):
            continue
        run = saved(f"EM, {name}", timed, by_em(RULES[name], EM_ITERATIONS), paths.observations)
        results["em"][name] = convergence(run, reference, RAN_ITS_COURSE)
        results["pairwise"][name] = {}
        for mode in ("conditional", "joint"):
            em = by_em(RULES[name], 10, mode, with_Q=True)
            run = saved(f"EM with Q, {mode}, {name}", timed, em, paths.observations)
            results["pairwise"][name][mode] = {
                "seconds_per_iteration": run["seconds"],
                "failures": failures(run, RAN_ITS_COURSE),
            }
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three tracks, one sd and one rule")
    parser.add_argument("--untimed", action="store_true", help="skip what needs an idle machine")
    parser.add_argument("--output", type=Path, default=HERE / "results" / "paper_study.json")
    parser.add_argument("--store", type=Path, default=HERE / ".resume", help="for finished pieces")
    options = parser.parse_args()
    if options.quick and options.output == parser.get_default("output"):
        options.output = options.store / "quick.json"
    options.store.mkdir(exist_ok=True)
    size = (
        (3, [0.5], ["UKF 3"])
        if options.quick
        else (100, [k / 20 for k in range(1, 11)], list(RULES))
    )
    results = study(*size, options.store, timing=not options.untimed)
    text = json.dumps(results, default=lambda x: x.tolist())
    rounded = json.loads(text, parse_float=lambda x: float(f"{float(x):.8g}"))
    options.output.write_text(json.dumps(rounded, separators=(",", ":")) + "\n")
    print(f"Wrote {options.output}.")


if __name__ == "__main__":
    main()
