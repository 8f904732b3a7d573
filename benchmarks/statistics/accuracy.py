"""How near the filter, the smoother and the particles come to the exact answers."""

from functools import partial

import jax
import numpy as np
from scipy import special, stats

import sigmajax as sj
from benchmarks.shared import harness, problems

DENSITIES = {
    "`poisson`": lambda y, s: stats.poisson.logpmf(y, np.exp(s)),
    "`negative_binomial`": lambda y, s: stats.nbinom.logpmf(y, 5, 5 / (5 + np.exp(s))),
    "`binomial`": lambda y, s: stats.binom.logpmf(y, 20, special.expit(s)),
    "`censored`": lambda y, s: (stats.norm.logsf if y >= 1.3 else stats.norm.logpdf)(
        y, s, 0.1**0.5
    ),
    "`student_t`": lambda y, s: stats.t.logpdf(y, 4, s, 0.3),
}


def _by_grid(log_density, ys):
    x, dx = np.linspace(-6, 6, 600, retstep=True)
    move, p, total = (
        stats.norm.pdf(x[:, None], 0.8 * x, 0.4) * dx,
        stats.norm.pdf(x, 0, 0.4**0.5) * dx,
        0.0,
    )
    for y in ys:
        p = move @ p * np.exp(log_density(y, x + 1))
        total, p = total + np.log(p.sum()), p / p.sum()
    return total


def measurements():
    """The filter's log-likelihood of 200 rows against the exact one, over 20 data sets."""
    harness.header("Noise", "Median error", "Worst")
    for name, log_density in DENSITIES.items():
        model, errors = problems.autoregression(name), []
        for seed in range(20):
            ys = np.asarray(sj.simulate(jax.random.key(seed), model, 1.0, 200).observations[:, 0])
            errors.append(abs(sj.log_likelihood(model, 1.0, ys) - _by_grid(log_density, ys)))
        harness.row(name, f"{np.median(errors):.3f}", f"{max(errors):.3f}")


def iterating():
    """The smoother's root mean square error on the paper's models, over 100 data sets."""
    harness.header("Model", "Rule", "Median", "Mean", "Failed")
    keys = jax.random.split(jax.random.key(0), 100)
    for model, inputs, rows, shown in [
        (sj.models.growth, np.arange(100.0), 100, 1),
        (sj.models.coordinated_turn, None, 50, 2),
    ]:
        paths = jax.vmap(partial(sj.simulate, model=model, params={}, steps=rows, inputs=inputs))(
            keys
        )
        for rule in (sj.rules.symmetric(3), sj.rules.iterated()):
            means = jax.vmap(partial(sj.smooth, model, {}, inputs=inputs, rule=rule))(
                paths[1]
            ).means
            errors = np.sqrt(((means - paths.states)[..., :shown] ** 2).sum(2).mean(1))
            cells = (
                f"{np.nanmedian(errors):.4f}",
                f"{np.nanmean(errors):.4f}",
                np.isnan(errors).sum(),
            )
            harness.row(model.__name__, f"`{rule}`", *cells)


def particle_gradient():
    """The gradient of `particle_log_likelihood` for an autoregression's rate, over 100 runs."""

    def model(rate):
        return sj.StateSpace(lambda x, u: rate * x, lambda x, u: x, 0.5, 0.5, 0.0, 1.0)

    proposals, keys = ("bootstrap", "gaussian", "guided"), jax.random.split(jax.random.key(1), 100)
    harness.header("Rows", "Particles", "Exact", *(f'`"{name}"`' for name in proposals))
    for rows, particles in (100, 1000), (100, 4000), (400, 1000):
        ys = sj.simulate(jax.random.key(0), model, 0.9, rows).observations
        cells = []
        for proposal in proposals:
            value = partial(sj.particle_log_likelihood, particles=particles, proposal=proposal)
            gradient = partial(jax.grad(value, 2), ys=ys)
            runs = jax.lax.map(lambda key, gradient=gradient: gradient(key, model, 0.8), keys)
            cells.append(f"{runs.mean():.1f} ± {runs.std():.1f}")
        harness.row(rows, f"{particles:,}", f"{sj.score(model, 0.8, ys):.1f}", *cells)


if __name__ == "__main__":
    harness.run_parts(__doc__, measurements, iterating, particle_gradient)
