"""What each kind of model costs, as a ratio to a plainer one in the same run."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import sigmajax as sj
from benchmarks import harness, problems

DRIFTS = {
    "Logistic, 1 state": (lambda x, a: a * x * (1 - x), [1.0]),
    "Pendulum, 2 states": (lambda x, a: jnp.array([x[1], -a * jnp.sin(x[0])]), [1.0, 0.0]),
    "Lorenz, 3 states": (
        lambda x, a: (
            a * jnp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - x[2]])
        ),
        [1.0, 1.0, 20.0],
    ),
}
NOISES = {
    "`poisson`": sj.noise.poisson(),
    "`negative_binomial`": sj.noise.negative_binomial(5.0),
    "`binomial`": sj.noise.binomial(20),
    "`censored`": sj.noise.censored(0.1, high=1.3),
    "`student_t`": sj.noise.student_t(4.0, 0.3),
}
DENSITIES = {
    "`poisson`": lambda y, s: stats.poisson.logpmf(y, np.exp(s)),
    "`negative_binomial`": lambda y, s: stats.nbinom.logpmf(y, 5, 5 / (5 + np.exp(s))),
    "`binomial`": lambda y, s: stats.binom.logpmf(y, 20, special.expit(s)),
    "`censored`": lambda y, s: (stats.norm.logsf if y >= 1.3 else stats.norm.logpdf)(
        y, s, 0.1**0.5
    ),
    "`student_t`": lambda y, s: stats.t.logpdf(y, 4, s, 0.3),
}


def _autoregression(name):
    return lambda a: sj.StateSpace(
        lambda x, u: 0.8 * a * x, lambda x, u: x + 1, 0.16, NOISES[name], 0.0, 0.4
    )


def _timed(model, ys, gradient=False, **options):
    def value(a, ys):
        return sj.log_likelihood(model, a, ys, **options)

    return jax.jit(jax.value_and_grad(value) if gradient else value), (1.0, ys)


def _equation(name, fixed):
    drift, m0 = DRIFTS[name]

    def model(a):
        reference = m0 if fixed else None
        f, Q = sj.discretize(lambda x, u: drift(x, a), 0.01, 0.05, substeps=4, reference=reference)
        return sj.StateSpace(f, lambda x, u: x[0], Q, 0.1, m0, 0.01)

    return _timed(model, sj.simulate(jax.random.key(0), model, 1.0, 1000).observations)


def _gap(longest):
    def model(a):
        f, Q = sj.discretize(lambda x, u: -a * jnp.tanh(x), 1.0, lambda u: u, max_step=0.1)
        return sj.StateSpace(f, lambda x, u: x, Q, 0.1, 0.0, 1.0)

    dts = np.where(np.arange(1000) == 500, longest, 0.1)
    return _timed(model, np.random.default_rng(0).normal(size=1000), True, inputs=dts)


def _ratio(title, build, plain, other):
    first, second = harness.compare(build, {0: plain, 1: other}).values()
    harness.row(
        title, harness.cell(first), harness.cell(second), f"{second.seconds / first.seconds:.1f}x"
    )


def equations():
    harness.header("Drift", "With `reference`", "Along the path", "Ratio")
    for name in DRIFTS:
        _ratio(name, _equation, (name, True), (name, False))
    harness.header("Under `max_step`", "1,000 rows of 1 substep", "One of them has 1,000", "Ratio")
    _ratio("Value and gradient", _gap, (0.1,), (100.0,))


def _measured(name):
    if name == "Gaussian":
        turn = problems.turn()
        return _timed(lambda a: turn.model(0.05 * a), problems.tracks(1, 1000)[0])

    model = _autoregression(name)

    return _timed(model, sj.simulate(jax.random.key(0), model, 1.0, 1000).observations)


def measurements():
    harness.header("1,000 steps", "Gaussian, five states", "This, one state", "Ratio")
    for name in NOISES:
        _ratio(name, _measured, ("Gaussian",), (name,))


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


def accuracy():
    """The filter's log-likelihood of 200 rows against the exact one, over 20 data sets."""
    harness.header("Noise", "Median error", "Worst")
    for name, log_density in DENSITIES.items():
        model, errors = _autoregression(name), []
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
    harness.header("Coordinated turn, 1,000 steps", "`smooth`", "Iterated likelihood", "Ratio")
    for count in (10, 40):
        _ratio(f"{count} iterations", _iterated, (0,), (count,))


def _iterated(count):
    model, ys = problems.turn().model, problems.tracks(1, 1000)[0]
    if not count:
        return jax.jit(partial(sj.smooth, model)), (0.05, ys)
    return _timed(lambda a: model(0.05 * a), ys, rule=sj.rules.iterated(iterations=count))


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
    harness.run_parts(__doc__, equations, measurements, accuracy, iterating, particle_gradient)
