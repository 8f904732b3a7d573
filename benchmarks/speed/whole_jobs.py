"""Whole jobs from cold, each in a fresh process with no cache on disk. Importing is not counted.

A cell is the seconds of the first call, and of the same call again. With `--against`, each job is
also run by the package as it was at that git revision.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import sigmajax as sj
from benchmarks.shared import harness, problems
from benchmarks.speed import jobs, libraries

JOBS = {
    "pendulum": ("Double pendulum, 7,000 rows", jobs.double_pendulum),
    "mean": ('The same with `reference="mean"`', partial(jobs.double_pendulum, reference="mean")),
    "attitude": ("Attitude, 7 states, 5,000 rows", jobs.attitude),
    "navigation": ("Navigation, 16 states, 10,000 rows", jobs.navigation),
    "nonadditive": ("The same with `noise.nonadditive`", jobs.navigation_with_noise_in_f),
    "dosing": ("Dosing, 60 subjects, `rules.iterated`", jobs.dosing),
}
BATCHES = {
    "vmap": "100 fits under `vmap`",
    "jit": "The same under `jit`",
    "loop": "The same in a Python loop",
    "dynamax": "The same in dynamax with optax",
}
"""The paper's experiment. Every fit has its standard error."""


def _one_job(name, work, ys):
    job = JOBS[name][1]()
    shared = {"ys": ys, "inputs": job.inputs, "rule": job.rule}
    if work == "gradient":
        gradient = jax.jit(jax.value_and_grad(partial(sj.log_likelihood, job.model, **shared)))
        return lambda: gradient(job.start)[0]

    def fit():
        result = sj.fit(job.model, job.start, constraints=job.constraints, **shared)
        assert result.converged, result.summary()
        return result.log_likelihood

    return fit


def _many_fits(way, tracks):
    problem = problems.turn()

    def ours(ys):
        result = sj.fit(problem.model, 0.1, ys, constraints=sj.positive)
        return result.params + result.standard_errors

    def theirs(ys):
        value = libraries.dynamax(problem, 0)
        sd = libraries.fit_by_lbfgs(value, 0.1, ys)
        return sd + (-jax.hessian(value)(sd, ys)) ** -0.5

    if way == "dynamax":
        libraries.dynamax(problem, 0)  # Its import, and its prior.
    run = {
        "vmap": jax.vmap(ours),
        "jit": jax.jit(jax.vmap(ours)),
        "loop": lambda tracks: np.array([ours(ys) for ys in tracks]),
        "dynamax": jax.jit(jax.vmap(theirs)),
    }[way]
    return lambda: jnp.median(run(tracks))


def _measure(name, work, file):
    """In the fresh process: print the seconds of each call, and the answer."""
    ys = np.load(file)
    run, times = _many_fits(name, ys) if name in BATCHES else _one_job(name, work, ys), []
    for _ in range(2):
        start = time.perf_counter()
        answer = float(run())
        times.append(time.perf_counter() - start)
    print(json.dumps([times, answer]))


def _in_fresh_process(package, *arguments):
    code = "import sys, benchmarks.speed.whole_jobs as w; w._measure(*sys.argv[1:])"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [package, harness.ROOT]))}
    command = [sys.executable, "-P", "-c", code, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment))


def _cells(name, work, file, earlier):
    """Our times, and the earlier version's with the ratios. The answers must agree."""
    times, answer = _in_fresh_process(harness.ROOT, name, work, file)
    cells = [", ".join(f"{seconds:.3g} s" for seconds in times)]
    if earlier and name == "dynamax":
        cells.append("-")
    elif earlier:
        then, theirs = _in_fresh_process(earlier, name, work, file)
        assert np.isclose(answer, theirs, 1e-6, 0), (answer, theirs)
        cells.append(
            ", ".join(f"{a:.3g} s, {a / b:.2f}x" for a, b in zip(then, times, strict=True))
        )
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=[*JOBS, *BATCHES], default=[*JOBS, *BATCHES])
    parser.add_argument("--against", metavar="REVISION")
    parser.add_argument("--fits-only", action="store_true", help="leave out the gradients")
    options = parser.parse_args()
    print(harness.machine())
    beside = [f"At {options.against}"] * bool(options.against)
    harness.header("Job", "`fit`", *beside, "Jitted gradient", *beside)
    with tempfile.TemporaryDirectory() as folder, harness.package_at(options.against) as earlier:
        file = Path(folder) / "ys.npy"
        for name in options.jobs:
            title, job = JOBS.get(name) or (BATCHES[name], None)
            np.save(file, job().simulate() if job else problems.tracks(100, 50))
            works = ["fit", "gradient"] if job and not options.fits_only else ["fit"]
            harness.row(title, *(x for work in works for x in _cells(name, work, file, earlier)))


if __name__ == "__main__":
    main()
