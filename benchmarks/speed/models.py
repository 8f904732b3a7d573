"""What each kind of model costs, as a ratio to a plainer one in the same run."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import sigmajax as sj
from benchmarks.shared import harness, problems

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

    model = problems.autoregression(name)

    return _timed(model, sj.simulate(jax.random.key(0), model, 1.0, 1000).observations)


def measurements():
    harness.header("1,000 steps", "Gaussian, five states", "This, one state", "Ratio")
    for name in problems.NOISES:
        _ratio(name, _measured, ("Gaussian",), (name,))


def _iterated(count):
    model, ys = problems.turn().model, problems.tracks(1, 1000)[0]
    if not count:
        return jax.jit(partial(sj.smooth, model)), (0.05, ys)
    return _timed(lambda a: model(0.05 * a), ys, rule=sj.rules.iterated(iterations=count))


def iterating():
    harness.header("Coordinated turn, 1,000 steps", "`smooth`", "Iterated likelihood", "Ratio")
    for count in (10, 40):
        _ratio(f"{count} iterations", _iterated, (0,), (count,))


def _in_form(n, rule, parameters, ys):
    model = (problems.turn() if n == 5 else problems.ring(n)).model
    value = partial(sj.log_likelihood, model, rule=rule)
    return jax.jit(jax.value_and_grad(value) if parameters else value), (
        np.full(parameters or 1, 0.1),
        ys,
    )


def roots():
    harness.header("Work", "Covariances", "Roots", "Ratio")
    for n in 5, 12, 20, 50:
        ys = problems.tracks(1, 1000) if n == 5 else problems.ring(n).simulate(1, 200).observations
        for title, count in (f"Likelihood, {n} states", 0), ("Its gradient in 10 parameters", 10):
            rules = sj.rules.symmetric(3), sj.rules.square_root()
            _ratio(title, _in_form, *((n, rule, count, np.asarray(ys[0])) for rule in rules))


if __name__ == "__main__":
    harness.run_parts(__doc__, equations, measurements, iterating, roots)
