"""From one start to a verdict: climb, judge, and climb again where the verdict suggests it."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._xla import assign, branch, choose, compiled, namespace, to_host, while_loop
from sigmajax.estimation._objective import FEW_PARAMETERS, Information, Objective
from sigmajax.estimation._status import RUNNING, Status
from sigmajax.estimation.optimizers._first_order import FirstOrder, Optax
from sigmajax.estimation.optimizers._run import Iterate, Run, Trail, drive
from sigmajax.estimation.optimizers._scoring import Scoring
from sigmajax.estimation.optimizers._starts import NOISE_LEVELS, with_other_noise
from sigmajax.estimation.uncertainty._verdict import GAIN, Verdict, judge, unjudged

_MOST_CLIMBS = 6


class Settings(NamedTuple):
    """The options of `fit` that are known before the run. Without an `optimizer` it is scoring."""

    optimizer: Optax | None
    gradient: str
    information: Information
    max_iterations: int
    progress: bool


class Outcome(NamedTuple):
    """The best point so far, and the verdict on it."""

    z: Array
    value: Array
    verdict: Verdict


class _Plan(NamedTuple):
    """Where to climb from next, which is NaN if nowhere, and what has been tried."""

    z: Array
    damping: Array
    climbs: Array
    noise_levels: Array
    resets: Array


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
    objective: Objective, tolerance: Array, settings: Settings, plan: _Plan, best: Outcome, run: Run
) -> tuple[Outcome, Run]:
    """One run of the optimiser. The record shows the best point so far, so it never falls."""
    optimizer, gradient, information, _, progress = settings
    xp, exact = namespace(plan), gradient != "fisher"
    if optimizer is None:
        evaluate = partial(objective.evaluate, method=gradient)
        method = Scoring(evaluate, objective.layout.outward, tolerance, objective.noise(), exact)
        step, state = method.step, method.init(plan.z, plan.damping)
    else:
        options = {"optimizer": optimizer, "gradient": gradient}
        step = partial(_first_order_step, objective, tolerance, **options)
        state = _first_order_init(objective, tolerance, plan.z, **options)

    def recorded(state: Any) -> tuple[Any, Iterate]:
        state, new = step(state)
        new = to_host(new)
        worse = ~(new.value > best.value) & (xp.isfinite(best.value) | ~xp.isfinite(new.value))
        return state, choose(worse, Iterate(best.z, best.value, new.status), new)

    state, run = drive(recorded, state, run._replace(status=xp.int32(RUNNING)), progress)
    point, trail = to_host(state.point), getattr(state, "trail", Trail.empty(plan.z))
    if information and not exact:
        point = point._replace(information=None)
    lenient = (tolerance >= 1e-6) & (point.z.dtype == np.float64)
    verdict = judge(objective, point, run.status, information, trail, exact=exact, lenient=lenient)
    return Outcome(point.z, point.value, verdict), run


def _next(objective: Objective, start: Array, plan: _Plan, new: Outcome, best: Outcome) -> _Plan:
    """Go on from a better point, or bring back lost parameters, or try other levels of noise."""
    xp, status, lost = namespace(start), best.verdict.status, best.verdict.lost
    climbs = plan.climbs + (new.verdict.status != Status.BAD_START)
    resumes = xp.isfinite(new.verdict.better).all() & (new.value >= best.value) & (plan.climbs < 3)
    resets = ~resumes & lost.any() & (plan.resets < 1)
    failed = xp.isin(status, np.array([Status.BAD_START, Status.STALLED, Status.ROUGH]))
    retries = ~resumes & ~resets & failed & (plan.noise_levels < len(NOISE_LEVELS))

    z = xp.where(
        resumes, new.verdict.better, xp.where(resets, xp.where(lost, start, best.z), np.nan)
    )
    if len(start) <= FEW_PARAMETERS:
        other = partial(with_other_noise, objective, start, plan.noise_levels)
        z = branch(retries, lambda: other().astype(z.dtype), lambda: z)
    # Without a noise to estimate, a retry would repeat the first climb.
    ends = (climbs >= _MOST_CLIMBS) | (status == Status.UNBOUNDED) | (z == start).all()
    damping = xp.where(resets, 10, 1e-2).astype(z.dtype)
    return _Plan(
        xp.where(ends, np.nan, z),
        damping,
        climbs,
        plan.noise_levels + retries,
        plan.resets + resets,
    )


def search(
    objective: Objective, tolerance: Array, settings: Settings, start: Array
) -> tuple[Outcome, Run]:
    """The best that can be reached from the z `start`, within one budget of iterations."""
    xp, zero = namespace(start), namespace(start).int32(0)

    def attempt(state: tuple[_Plan, Outcome, Run]) -> tuple[_Plan, Outcome, Run]:
        plan, best, run = state
        new, run = _climb(objective, tolerance, settings, plan, best, run)
        # Of two points that are as good, prefer the one that has passed its checks.
        passed, had_passed = (x.verdict.status <= Status.UNIDENTIFIED for x in (new, best))
        margin = xp.where(passed == had_passed, 0, xp.where(passed, -GAIN, GAIN))
        usable = new.verdict.status != Status.BAD_START
        wins = (best.verdict.status == Status.BAD_START) | (new.value > best.value + margin)
        best = choose(usable & wins, new, best)
        at = run.iterations
        run = run._replace(
            path=assign(run.path, at, best.z), values=assign(run.values, at, best.value)
        )
        return _next(objective, start, plan, new, best), best, run

    def unfinished(state: tuple[_Plan, Outcome, Run]) -> Array:
        plan, _, run = state
        return xp.isfinite(plan.z).all() & (run.iterations < settings.max_iterations)

    none = unjudged(objective, start, xp.int32(Status.BAD_START))
    if settings.information or settings.optimizer is None:
        blank = xp.zeros((len(none.flags), len(start)), start.dtype)
        none = none._replace(root=blank, flat=blank)
    nowhere = Outcome(start, xp.full_like(start[0], -np.inf), none)
    plan = _Plan(start, xp.full_like(start[0], 1e-2), zero, zero, zero)
    run = Run.begin(start, settings.max_iterations)
    return while_loop(
        lambda s: (s[2].iterations < 0) | unfinished(s), attempt, (plan, nowhere, run)
    )[1:]
