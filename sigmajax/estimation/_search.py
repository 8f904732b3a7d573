"""From one start to a verdict: climb, judge, and climb again where the verdict suggests it."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._xla import assign, choose, compiled, namespace, to_host, while_loop
from sigmajax.estimation._objective import Information, Objective
from sigmajax.estimation._restarts import Outcome, Plan
from sigmajax.estimation._status import RUNNING, Status, first_that_holds
from sigmajax.estimation.optimizers._first_order import FirstOrder, Optax
from sigmajax.estimation.optimizers._run import Iterate, Point, Run, Trail, drive
from sigmajax.estimation.optimizers._scoring import Scoring
from sigmajax.estimation.uncertainty._verdict import GAIN, judge, unjudged

_WARM_UP = 12
"""The most iterations for which a restart holds the noise."""


class Settings(NamedTuple):
    """The options of `fit` that are known before the run. Without an `optimizer` it is scoring."""

    optimizer: Optax | None
    gradient: str
    information: Information
    max_iterations: int
    progress: bool


def _first_order(
    objective: Objective, tolerance: Array, optimizer: Optax, gradient: str
) -> FirstOrder:
    evaluate, outward = partial(objective.slope, gradient=gradient), objective.layout.outward
    count = objective.count() + 1
    return FirstOrder(
        optimizer.optimizer, evaluate, outward, tolerance, count, gradient != "fisher"
    )


@compiled
def _first_order_init(objective: Objective, tolerance: Array, z: Array, **options: Any) -> Any:
    return _first_order(objective, tolerance, **options).init(z)


@partial(compiled, repeats=5)
def _first_order_step(objective: Objective, tolerance: Array, state: Any, **options: Any) -> Any:
    """Compiled with the likelihood inside, since a line search is a loop of XLA's."""
    return _first_order(objective, tolerance, **options).step(state)


def _climb(
    objective: Objective, tolerance: Array, settings: Settings, plan: Plan, best: Outcome, run: Run
) -> tuple[Outcome, Run]:
    """One run of the optimiser. The record shows the best point so far, so it never falls."""
    optimizer, gradient, information, _, progress = settings
    xp, exact = namespace(plan), gradient != "fisher"
    warming_up = plan.held.any()
    tolerance = xp.where(warming_up, 1, tolerance)
    if optimizer is None:

        def evaluate(z: Array) -> Point:
            return objective.evaluate(z, gradient).without(plan.held)

        method = Scoring(evaluate, objective.layout.outward, tolerance, objective.noise(), exact)
        step, state = method.step, method.init(plan.z, plan.damping)
    else:
        options = {"optimizer": optimizer, "gradient": gradient}
        step = partial(_first_order_step, objective, tolerance, **options)
        state = _first_order_init(objective, tolerance, plan.z, **options)

    def recorded(counted: tuple[Array, Any]) -> tuple[Any, Iterate]:
        steps, (state, new) = counted[0] + 1, step(counted[1])
        new = to_host(new)
        enough = warming_up & (steps >= _WARM_UP) & (new.status == RUNNING)
        new = new._replace(status=first_that_holds({Status.STALLED: enough}, new.status))
        worse = ~(new.value > best.value) & (xp.isfinite(best.value) | ~xp.isfinite(new.value))
        return (steps, state), choose(worse, Iterate(best.z, best.value, new.status), new)

    run = run._replace(status=xp.int32(RUNNING))
    (_, state), run = drive(recorded, (xp.int32(0), state), run, progress)
    point, trail = to_host(state.point), getattr(state, "trail", Trail.empty(plan.z))
    if information and not exact:
        point = point._replace(information=None)
    lenient = (tolerance >= 1e-6) & (point.z.dtype == np.float64)
    # A warm-up is not an end, so it is not judged as one.
    cut_short = warming_up & (run.status != Status.BAD_START)
    status = first_that_holds({Status.MAX_ITERATIONS: cut_short}, run.status)
    verdict = judge(objective, point, status, information, trail, exact=exact, lenient=lenient)
    return Outcome(point.z, point.value, verdict), run


def search(
    objective: Objective, tolerance: Array, settings: Settings, start: Array
) -> tuple[Outcome, Run]:
    """The best that can be reached from the z `start`, within one budget of iterations."""
    xp = namespace(start)

    def attempt(state: tuple[Plan, Outcome, Run]) -> tuple[Plan, Outcome, Run]:
        plan, best, run = state
        new, run = _climb(objective, tolerance, settings, plan, best, run)
        # Of two points that are as good, prefer the one that has passed its checks.
        passed, had_passed = (x.verdict.status <= Status.UNIDENTIFIED for x in (new, best))
        margin = xp.where(passed == had_passed, 0, xp.where(passed, -GAIN, GAIN))
        usable = new.verdict.status != Status.BAD_START
        wins = (best.verdict.status == Status.BAD_START) | (new.value >= best.value + margin)
        best = choose(usable & wins, new, best)
        at = run.iterations
        run = run._replace(
            path=assign(run.path, at, best.z), values=assign(run.values, at, best.value)
        )
        return plan.after(objective, new, best, settings.optimizer is None), best, run

    def unfinished(state: tuple[Plan, Outcome, Run]) -> Array:
        plan, _, run = state
        return xp.isfinite(plan.z).all() & (run.iterations < settings.max_iterations)

    none = unjudged(objective, start, xp.int32(Status.BAD_START))
    if settings.information or settings.optimizer is None:
        blank = xp.zeros((len(none.flags), len(start)), start.dtype)
        none = none._replace(root=blank, flat=xp.hstack([blank, blank]))
    nowhere = Outcome(start, xp.full_like(start[0], -np.inf), none)
    plan = Plan.first(start)
    run = Run.begin(start, settings.max_iterations)
    return while_loop(
        lambda s: (s[2].iterations < 0) | unfinished(s), attempt, (plan, nowhere, run)
    )[1:]
