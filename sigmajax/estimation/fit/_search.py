"""From one start to a verdict: climb, judge, and climb again where the verdict suggests it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._xla import assign, choose, compiled, namespace, to_host, while_loop
from sigmajax.estimation._status import RUNNING, Status, first_that_holds, is_optimum
from sigmajax.estimation.convergence._checks import judge
from sigmajax.estimation.convergence._site import Site, Stop
from sigmajax.estimation.convergence._survey import REAL_GAIN
from sigmajax.estimation.convergence._verdict import Verdict
from sigmajax.estimation.fit._restarts import Outcome, Plan
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.objective._options import DefaultTolerance, Information
from sigmajax.estimation.optimizers._first_order import FirstOrder, Optax
from sigmajax.estimation.optimizers._loop import Iterate, Point, Run, run_optimizer
from sigmajax.estimation.optimizers._path import PathSummary
from sigmajax.estimation.optimizers._scoring import Scoring

TOLERANCE = DefaultTolerance(float64=1e-6, float32=5e-3)
"""Standard errors. Each is about as near as rounding lets a long series come."""

_WARM_UP_ITERATIONS, _WARM_UP_TOLERANCE = 12, 1
"""A warm-up has only to bring the dynamics within a standard error or so."""

_LONG_CLIMB = 30
"""Iterations, more than a usual fit takes. A climb that is still inaccurate then starts afresh."""


class Settings(NamedTuple):
    """The options of `fit` that are known before the run. Without an `optimizer` it is scoring."""

    optimizer: Optax | None
    gradient: str
    information: Information
    max_iterations: int
    progress: bool

    @property
    def exact(self) -> bool:
        """Whether the gradient is that of the likelihood."""
        return self.gradient != "fisher"


def _first_order(
    objective: Objective, tolerance: Array, optimizer: Optax, gradient: str
) -> FirstOrder:
    return FirstOrder(
        optimizer.optimizer,
        partial(objective.value_and_gradient, method=gradient),
        objective.layout.bounds.toward_bound,
        tolerance,
        measurements=objective.likelihood.count() + 1,
        exact=gradient != "fisher",
    )


@compiled
def _first_order_init(objective: Objective, tolerance: Array, z: Array, **options: Any) -> Any:
    return _first_order(objective, tolerance, **options).init(z)


@partial(compiled, repeats=5)
def _first_order_step(objective: Objective, tolerance: Array, state: Any, **options: Any) -> Any:
    """Compiled with the likelihood inside, since a line search is a loop of XLA's."""
    return _first_order(objective, tolerance, **options).step(state)


class Search(NamedTuple):
    """A fit's climbs from one start, within one budget of iterations."""

    objective: Objective
    settings: Settings
    tolerance: Array
    blocked: Array
    """Whether the gradient needs an inverse that does not exist, so that the start is the end."""

    def run(self, start: Array) -> tuple[Outcome, Run]:
        """The best that can be reached from the z `start`, and the record of getting there."""
        can_hold = self.settings.optimizer is None

        def attempt(state: tuple[Plan, Outcome, Run]) -> tuple[Plan, Outcome, Run]:
            plan, best, run = state
            new, run = self._climb(plan, best, run)
            best = choose(_beats(new, best) & ~plan.simplified, new, best)
            path = assign(run.path, run.iterations, best.z)
            run = run._replace(path=path, values=assign(run.values, run.iterations, best.value))
            return plan.after(self.objective, new, best, can_hold), best, run

        def unfinished(state: tuple[Plan, Outcome, Run]) -> Array:
            plan, _, run = state
            return plan.goes_on & (run.iterations < self.settings.max_iterations)

        run = Run.begin(start, self.settings.max_iterations)
        return while_loop(unfinished, attempt, (Plan.first(start), self._nowhere(start), run))[1:]

    def _nowhere(self, start: Array) -> Outcome:
        """The outcome if the filter never runs, with the shapes of any other."""
        xp = namespace(start)
        verdict = Verdict.unchecked(self.objective.layout, start, xp.int32(Status.BAD_START))
        if self.settings.information or self.settings.optimizer is None:
            blank = xp.zeros((len(verdict.flags), len(start)), start.dtype)
            verdict = verdict._replace(root=blank, flat=xp.hstack([blank, blank]))
        return Outcome(start, xp.full_like(start[0], -np.inf), verdict)

    def _optimizer(self, plan: Plan, tolerance: Array) -> tuple[Callable[[Any], Any], Any]:
        """The step and the first state of the optimiser for this plan."""
        objective, settings = self.objective, self.settings
        if settings.optimizer is not None:
            options = {"optimizer": settings.optimizer, "gradient": settings.gradient}
            step = partial(_first_order_step, objective, tolerance, **options)
            return step, _first_order_init(objective, tolerance, plan.z, **options)

        likelihood = objective.likelihood.simplified(plan.simplified & settings.exact)
        climbed = replace(objective, likelihood=likelihood)

        def evaluate(z: Array) -> Point:
            return climbed.with_information(z, settings.gradient).without(plan.held)

        toward_bound = objective.layout.bounds.toward_bound
        rounding, count = likelihood.rounding(), likelihood.count()
        method = Scoring(evaluate, toward_bound, tolerance, rounding, settings.exact, count)
        return method.step, method.init(plan.z)

    def _climb(self, plan: Plan, best: Outcome, run: Run) -> tuple[Outcome, Run]:
        """One run of the optimiser. The record shows the best point so far, so it never falls."""
        xp, settings, warming_up = namespace(plan.z), self.settings, plan.is_warm_up()
        tolerance = xp.where(warming_up, _WARM_UP_TOLERANCE, self.tolerance)
        step, state = self._optimizer(plan, tolerance)

        def counted_step(counted: tuple[Array, Any]) -> tuple[Any, Iterate]:
            steps, (state, new) = counted[0] + 1, step(counted[1])
            new = to_host(new)
            running, long = new.status == RUNNING, steps >= _LONG_CLIMB
            warm = warming_up & xp.where(plan.simplified, long, steps >= _WARM_UP_ITERATIONS)
            stops = {
                Status.SINGULAR: self.blocked,
                Status.STALLED: running & warm,
                Status.INACCURATE: running & long & to_host(state.point.inaccurate),
            }
            new = new._replace(status=first_that_holds(stops, new.status))
            worse = ~(new.value > best.value) & (xp.isfinite(best.value) | ~xp.isfinite(new.value))
            worse |= plan.simplified
            return (steps, state), choose(worse, Iterate(best.z, best.value, new.status), new)

        run = run._replace(status=xp.int32(RUNNING))
        (_, state), run = run_optimizer(counted_step, (xp.int32(0), state), run, settings.progress)

        point = to_host(state.point)
        if settings.information and not settings.exact:
            point = point._replace(information=None)  # The verdict needs the true gradient.
        # A warm-up is not an end, so it is not judged as one.
        cut_short = warming_up & (run.status != Status.BAD_START)
        stop = Stop(
            point,
            status=first_that_holds({Status.MAX_ITERATIONS: cut_short}, run.status),
            path=state.path if settings.optimizer is None else PathSummary.empty(plan.z),
            exact=settings.exact,
            usual_tolerance=(tolerance >= TOLERANCE.float64) & (point.z.dtype == np.float64),
        )
        verdict = judge(Site(self.objective, stop, settings.information))
        return Outcome(point.z, point.value, verdict), run


def merit(outcome: Outcome) -> Array:
    """The value, with a bonus for passing the checks, which decides between points as good."""
    return outcome.value + REAL_GAIN * is_optimum(outcome.verdict.status)


def _beats(new: Outcome, best: Outcome) -> Array:
    ran, had_run = (each.verdict.status != Status.BAD_START for each in (new, best))
    return ran & (~had_run | (merit(new) >= merit(best)))
