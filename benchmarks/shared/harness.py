"""Time functions side by side, each in a process of its own, taking turns."""

import argparse
import contextlib
import multiprocessing
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

ROOT = Path(__file__).parents[2]
ROUNDS, SECONDS_EACH = 41, 4.0


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    peak_megabytes: float
    answer: Any


def machine():
    cores = multiprocessing.cpu_count()
    versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
    return f"{versions}, {cores} {platform.machine()} cores"


def peak_megabytes():
    """The most memory that this process has held. Only Linux tells it apart from its parent's."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM")), np.nan)


@contextlib.contextmanager
def package_at(revision):
    """A folder with the package as it was at a git revision, or None without one."""
    with tempfile.TemporaryDirectory() as folder:
        if revision:
            files = subprocess.check_output(["git", "archive", revision, "sigmajax"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        yield revision and folder


def _serve(pipe, build, arguments):
    function, args = build(*arguments)
    start = time.perf_counter()
    if hasattr(function, "lower"):
        args = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), args)
        function = function.lower(*args).compile()
    compiling = time.perf_counter() - start
    pipe.send((compiling, jax.device_get(function(*args))))
    while pipe.recv():
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        pipe.send(time.perf_counter() - start)
    pipe.send(peak_megabytes())


def compare(build, contenders, limit=120.0, folders=None):
    """Median times of the `function, args = build(*contenders[name])`, or None past the limit.

    A contender that is named in `folders` imports the package from there.
    """
    context, pipes, processes, first = multiprocessing.get_context("spawn"), {}, {}, {}

    def receive(name):
        if pipes[name].poll(limit):
            return pipes[name].recv()
        processes[name].kill()
        del pipes[name]

    with contextlib.ExitStack() as stack:
        for name, arguments in contenders.items():
            pipes[name], theirs = context.Pipe()
            processes[name] = context.Process(target=_serve, args=(theirs, build, arguments))
            own = [folders[name]] if name in (folders or {}) else []
            with mock.patch.object(sys, "path", own + sys.path):  # The process inherits it.
                processes[name].start()
            stack.callback(processes[name].kill)
            theirs.close()
            first[name] = receive(name)
        times = {name: [] for name in pipes}
        for turn in range(ROUNDS):
            for name in list(pipes):
                if turn < 3 or sum(times[name]) < SECONDS_EACH:
                    pipes[name].send(True)
                    times[name].append(receive(name))
        results = dict.fromkeys(contenders)
        for name, pipe in pipes.items():
            pipe.send(False)
            results[name] = Timing(
                np.median(times[name]), first[name][0], pipe.recv(), first[name][1]
            )
    return results


def cell(timing):
    """A table's entry: run time, compile time and peak memory."""
    if timing is None:
        return "over the time limit"
    seconds, compiling, megabytes, _ = timing
    return f"{1e3 * seconds:,.1f} ms, {compiling:.1f} s, {megabytes:,.0f} MB"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def run_parts(description, *functions):
    """The command line of a benchmark that has several parts."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    print(machine())
    for name in chosen:
        parts[name]()


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
