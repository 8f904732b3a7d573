"""Seeded linear Gaussian problems, with the exact answer to each.

To shrink a failure, call `problem(seed, n, d)`, and take rows or `traits` away by hand.
"""

import dataclasses
import functools
from types import SimpleNamespace

import numpy as np
from reference import exact, random_cov, root_of, veiled

import sigmajax as sj

ROWS, AHEAD = 48, 3
"""Enough for a variance to die out, and the steps of a forecast."""


def as_written(p):
    f, h = lambda x, u: p["A"] @ x + u, lambda x, u: p["H"] @ x
    return sj.StateSpace(f, h, p["Q"], p["R"], p["m0"], p["P0"])


def hidden(p):
    """The same model, which no reading of its operations could show to be linear."""
    f, h = lambda x, u: p["A"] @ veiled(x) + u, lambda x, u: p["H"] @ veiled(x)
    return sj.StateSpace(f, h, p["Q"], p["R"], p["m0"], p["P0"])


def half_hidden(p):
    return dataclasses.replace(hidden(p), h=as_written(p).h)


def _stable(rng, n, d):
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.3, 0.98) / np.abs(np.linalg.eigvals(A)).max()
    return {"A": A, "H": rng.normal(size=(d, n)), "Q": random_cov(rng, n, rng.integers(n + 1))}


def _unit_roots(rng, n, d):
    """A level, perhaps with a slope, and a seasonal. Each may be free of noise."""
    A, k = np.eye(n, k=-1), rng.integers(1, 3)
    A[:k, :k] = np.triu(np.ones((k, k)))
    A[k : k + 1] = -1.0 * (np.arange(n) >= k)
    H = np.vstack([np.isin(np.arange(n), [0, k]), rng.normal(size=(d - 1, n))])
    Q = np.diag(10 ** rng.uniform(-4, 0, n) * (rng.random(n) < 0.6) * (np.arange(n) <= k))
    return {"A": A, "H": H, "Q": Q}


def _arima(rng, n, d):
    """Without measurement noise. A root of the moving average may lie on either side of one."""
    ar = np.poly([rng.choice([1.0, 0.0, 0.7]), *rng.uniform(-0.6, 0.6, n - 2)])
    ma = np.poly(rng.choice([-1, 1], n - 1) * rng.uniform(0.1, rng.choice([0.7, 1.5]), n - 1))
    A = np.eye(n, k=1)
    A[:-1, 0] = -ar[1:]
    H = np.vstack([np.eye(1, n), rng.normal(size=(d - 1, n))])
    return {"A": A, "H": H, "Q": np.outer(ma, ma), "R": np.diag(np.arange(d) > 0) * 1.0}


def _dying(rng, n, d):
    """Without process noise, and with modes that decay at very different rates."""
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0] if rng.random() < 0.7 else np.eye(n)
    A = turn * rng.choice([0.05, 0.3, 0.6, 0.95, 1.0], n) @ turn.T
    return {"A": A, "H": rng.normal(size=(d, n)), "Q": np.zeros((n, n))}


FAMILIES = _stable, _unit_roots, _arima, _dying
GAPS = {"start": np.s_[:3], "middle": np.s_[20:24], "end": np.s_[-4:]}


def _attempt(rng, family, n, d):
    p = {"m0": rng.normal(size=n), "R": random_cov(rng, d, rng.choice([0, d - 1, d + 2, d + 2]))}
    p |= {"P0": random_cov(rng, n, rng.choice([0, 1, n + 2, n + 2]))} | family(rng, n, d)
    traits = [family.__name__, *(f"{k} of rank {np.linalg.matrix_rank(p[k])}" for k in ("Q", "R"))]
    shifts = rng.normal(size=(ROWS + AHEAD, n)) * rng.choice([0, 1])

    x, ys = p["m0"] + root_of(p["P0"]) @ rng.normal(size=n), []
    for shift in shifts[:ROWS]:
        x = p["A"] @ x + shift + root_of(p["Q"]) @ rng.normal(size=n)
        ys.append(p["H"] @ x + root_of(p["R"]) @ rng.normal(size=d))
    ys = np.where(rng.random((ROWS, d)) < rng.choice([0, 0.2]), np.nan, ys)
    for name in (name for name in GAPS if rng.random() < 0.4):
        ys[GAPS[name]] = np.nan
        traits.append(f"gap at the {name}")
    return p, ys, shifts, traits


@functools.lru_cache(maxsize=64)
def problem(seed, n=3, d=2):
    """`params`, `ys` and `inputs` in odd units. `plain` and `truth` are the same in natural ones.

    States are multiplied by `a`, and measurements by `b`. `ahead` is the truth with `AHEAD` more
    rows, whose inputs are `future_inputs`.
    """
    rng = np.random.default_rng([seed, n, d])
    while True:
        p, ys, shifts, traits = _attempt(rng, FAMILIES[seed % len(FAMILIES)], n, d)
        try:
            with np.errstate(all="ignore"):
                truth = exact(p, ys, shifts)
        except np.linalg.LinAlgError:
            continue
        if truth.least_sd > 0.01:  # Data that the other rows fix have no density.
            break
    a, b = (10.0 ** (rng.choice([0, 8]) * rng.uniform(-1, 1, size)) for size in (n, d))
    units = {"A": np.outer(a, 1 / a), "H": np.outer(b, 1 / a), "m0": a, "R": np.outer(b, b)}
    units |= dict.fromkeys(["Q", "P0"], np.outer(a, a))
    return SimpleNamespace(
        params={name: value * units[name] for name, value in p.items()},
        ys=ys * b,
        inputs=shifts[:ROWS] * a,
        future_inputs=shifts[ROWS:] * a,
        plain=SimpleNamespace(params=p, ys=ys, inputs=shifts[:ROWS]),
        truth=truth,
        ahead=exact(p, np.vstack([ys, np.full((AHEAD, d), np.nan)]), shifts),
        a=a,
        b=b,
        units=units,
        traits=traits,
    )
