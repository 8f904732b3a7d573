"""How often 95% intervals cover: robust errors under other noise or leverage, and forecasts."""

import warnings

import jax
import numpy as np

import sigmajax as sj
from benchmarks.shared import harness

TRUTH, TRIALS = {"a": 0.8, "q": 1.0, "r": 0.5}, 400
CONSTRAINTS = {"a": sj.interval(-1, 1), "q": sj.positive, "r": sj.positive}
NOISES = {
    "Gaussian": lambda rng, size: rng.normal(size=size),
    "Laplace": lambda rng, size: rng.laplace(scale=0.5**0.5, size=size),
    "Student's t, 6 degrees": lambda rng, size: rng.standard_t(6, size) / 1.5**0.5,
}
"""Each has a variance of 1."""


def noisy_autoregression(p):
    P0 = p["q"] / (1 - p["a"] ** 2)
    return sj.StateSpace(lambda x, u: p["a"] * x, lambda x, u: x, p["q"], p["r"], 0.0, P0)


def autoregression(p):
    """Without measurement noise, q rests on the fourth moment of one noise alone."""
    return noisy_autoregression(p | {"r": 0.0})


def series(rng, noise, rows, r=TRUTH["r"]):
    shocks = noise(rng, rows + 100) * TRUTH["q"] ** 0.5
    states = np.convolve(shocks, TRUTH["a"] ** np.arange(100), "valid")[-rows:]
    return states + noise(rng, rows) * r**0.5


def robust():
    """The share of the intervals that cover each parameter, and the ratio of the errors."""
    harness.header("Model", "Noise", "Usual", "Robust", "Robust error over the usual")
    for title, model, names in [
        ("Seen exactly", autoregression, "aq"),
        ("Seen in noise", noisy_autoregression, "aqr"),
    ]:
        start, constraints = ({k: tree[k] for k in names} for tree in (TRUTH, CONSTRAINTS))
        truth, r = np.array(list(start.values())), TRUTH["r"] * ("r" in names)
        for name, noise in NOISES.items():
            rng, covered, errors = np.random.default_rng(0), [], []
            for _ in range(TRIALS):
                ys = series(rng, noise, 1000, r)
                tables = [
                    sj.fit(model, start, ys, constraints=constraints, information=kind).table()
                    for kind in ("observed", "robust")
                ]
                covered.append([(t["lower"] < truth) & (truth < t["upper"]) for t in tables])
                errors.append(tables[1]["standard_error"] / tables[0]["standard_error"])
            shares = (", ".join(f"{x:.0%}" for x in row) for row in np.mean(covered, 0))
            harness.row(
                title, name, *shares, ", ".join(f"{x:.2f}" for x in np.nanmedian(errors, 0))
            )


def with_offset(p):
    """A level and an offset, which applies where u is 1, over the noisy autoregression."""
    h = lambda x, u: x + p["level"] + p["offset"] * u  # noqa: E731
    return sj.StateSpace(lambda x, u: 0.5 * x, h, 1.0, p["r"], 0.0, 4 / 3)


def dummy(rows, *, together=False, wider=1):
    """One series of 200 rows. The offset applies to so many, whose noise may be `wider`."""
    u = np.zeros(200)
    u[100 + np.arange(rows) if together else np.linspace(3, 196, rows).astype(int)] = 1
    return [u], wider, 0


def pool(lengths, sites, wider=1, own=0):
    """The offset applies to the first few series. Each has a level of the spread `own`."""
    return [np.full(rows, float(i < sites)) for i, rows in enumerate(lengths)], wider, own


UNEVEN = np.round(np.geomspace(5, 200, 40)).astype(int)
DESIGNS = {
    **{f"A dummy on {k} of 200 rows": dummy(k) for k in (1, 2, 3, 4, 6, 10, 30)},
    **{f"On {k}, with 3 times the noise": dummy(k, wider=3) for k in (4, 10)},
    **{f"On {k} rows in a run": dummy(k, together=True) for k in (5, 15, 30)},
    **{f"In {k} of 40 equal series": pool([30] * 40, k) for k in (1, 2, 4, 10)},
    "In 4 of them, with 3 times the noise": pool([30] * 40, 4, wider=3),
    "In the 10 shortest of 40 series of 5 to 200 rows": pool(UNEVEN, 10),
    "In the 10 longest": pool(UNEVEN[::-1], 10),
    "In 20 series of 10 rows, beside one of 500 and 19 of 10": pool([10] * 39 + [500], 20),
    "In 1 of 5 series of 40 rows": pool([40] * 5, 1),
    **{
        f"In {k} of {n} series, each with a level of its own": pool([30] * n, k, own=1)
        for k, n in ((5, 10), (14, 29))
    },
}


def leverage():
    """Robust intervals where few rows or series determine a parameter."""
    names, truth = ("level", "offset", "r"), {"level": 0.0, "offset": 0.0, "r": 1.0}
    harness.header("The offset", *(f"`{name}`: given, cover" for name in names))
    for title, (inputs, wider, own) in DESIGNS.items():
        rng, tables = np.random.default_rng(0), []
        for _ in range(TRIALS):
            ys = []
            for u in inputs:
                states = np.convolve(rng.normal(size=len(u) + 49), 0.5 ** np.arange(50), "valid")
                states += own and own * rng.normal()
                ys.append((states + rng.normal(size=len(u)) * np.where(u, wider, 1))[:, None])
            options = {"constraints": {"r": sj.positive}, "information": "robust"}
            tables.append(sj.fit(with_offset, truth, ys, inputs=inputs, **options).table())
        lower, upper = (np.array([table[end] for table in tables]).T for end in ("lower", "upper"))
        cells = []
        for name, low, high in zip(names, lower, upper, strict=True):
            given = ~np.isnan(low)
            covers = ((low < truth[name]) & (truth[name] < high)).sum() / max(given.sum(), 1)
            has_truth = given.mean() > 0.05 and (name != "r" or (wider, own) == (1, 0))
            cells.append(f"{given.mean():.0%}, " + (f"{covers:.0%}" if has_truth else "-"))
        harness.row(title, *cells)


def forecasts():
    """The share of the next ten measurements that lie in the bands, after a fit to a few rows."""
    harness.header("Rows", "Fits that converged", "`forecast`", "`sample_forecast`", "Its width")
    for rows in 15, 30, 100:
        rng, found = np.random.default_rng(rows), []
        for key in jax.random.split(jax.random.key(0), TRIALS):
            ys, future = np.split(series(rng, NOISES["Gaussian"], rows + 10), [rows])
            fit = sj.fit(noisy_autoregression, TRUTH, ys, constraints=CONSTRAINTS)
            if fit.converged:
                known = sj.forecast(noisy_autoregression, fit.params, ys, steps=10).interval()
                paths = sj.sample_forecast(
                    key, noisy_autoregression, fit, ys, steps=10
                ).observations
                bands = np.array([known, np.quantile(paths, [0.025, 0.975], axis=0)])[..., 0]
                inside = ((bands[:, 0] < future) & (future < bands[:, 1])).mean(1)
                widths = np.diff(bands, axis=1).mean((1, 2))
                found.append([*inside, widths[1] / widths[0]])
        *shares, width = np.mean(found, 0)
        harness.row(rows, len(found), *(f"{x:.1%}" for x in shares), f"{width:.2f}x")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Short series give many a doubtful fit, and those count too.
    harness.run_parts(__doc__, robust, leverage, forecasts)
