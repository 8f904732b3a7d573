"""What to try after a climb that has not ended well."""

from typing import NamedTuple

import numpy as np
from jax import Array

from sigmajax._xla import branch, choose, namespace
from sigmajax.estimation._status import Status, is_optimum
from sigmajax.estimation.convergence._verdict import Verdict
from sigmajax.estimation.fit._starts import NoiseParameters
from sigmajax.estimation.objective._objective import FEW_PARAMETERS, Objective

_MOST_CLIMBS, _MOST_RESUMED = 6, 2
"""From one start: the first, the retries after a stall, and two from better points before those."""


class Retry(NamedTuple):
    """A start with other levels of noise. Q stands for P0 too."""

    scale_Q: float = 1
    scale_R: float = 1
    keep_others: bool = False
    """The parameters that are not noise stay where the best climb ended."""
    hold_Q: bool = False
    hold_R: bool = False
    """A noise that is held stays as it is during a warm-up of a few iterations."""
    simplified: bool = False
    """The warm-up climbs `Likelihood.simplified`."""


_AT_A_BAD_START = (
    Retry(scale_Q=1e-2),
    Retry(scale_Q=1e2, scale_R=1e2),
    Retry(scale_Q=1e-2, scale_R=1e-2),
    Retry(scale_Q=1e-4, scale_R=1e2),
    Retry(scale_Q=1e-4, scale_R=1e-4),
    Retry(scale_Q=1e4, scale_R=1e4),
    Retry(scale_Q=1e-8),
    Retry(scale_Q=1e8, scale_R=1e8),
)
"""Tried until the filter runs. Most often wide sigma points have left the domain of f or h."""

_AFTER_A_STALL = (
    Retry(keep_others=True, hold_Q=True),
    Retry(hold_Q=True),
    Retry(keep_others=True, hold_Q=True, hold_R=True, scale_R=10),
)
"""Noise that shrinks before the dynamics fit makes the likelihood sharp and full of traps. So the
noise goes back to its start, and is held there for a few iterations."""

_WHEN_INACCURATE = (
    Retry(simplified=True),
    Retry(simplified=True, scale_Q=1e2, scale_R=1e2),
)
"""A likelihood is accurate where the prior is near the data. A simpler one can find the way."""


def _look_up(table: tuple[Retry, ...], index: Array, dtype: np.dtype) -> tuple[Retry, Array]:
    """The row at an index that may be traced, and whether the table has it."""
    xp = namespace(index)
    row = xp.asarray(np.array(table), dtype)[xp.minimum(index, len(table) - 1)]
    return Retry(*row[:2], *(row[2:] != 0)), index < len(table)


class Outcome(NamedTuple):
    """The end of a climb, and the verdict on it."""

    z: Array
    value: Array
    verdict: Verdict


class Plan(NamedTuple):
    """The next climb, and what has been tried."""

    goes_on: Array
    """Whether there is a next climb."""
    z: Array
    held: Array
    """The entries that it holds. If there are any, it is a warm-up for the climb after it."""
    simplified: Array
    """As in `Retry`. Such a climb is a warm-up too, and its values are another likelihood's."""
    start: Array
    """The user's start or, once there is one, the variant of it at which the filter ran."""
    climbs: Array
    retries: Array
    has_restored: Array

    @classmethod
    def first(cls, z: Array) -> "Plan":
        """A plain climb from z."""
        xp = namespace(z)
        none, zero = xp.zeros_like(z, bool), xp.int32(0)
        return cls(~none[0], z, none, none[0], z, zero, zero, none[0])

    def is_warm_up(self) -> Array:
        """Whether this climb only prepares the next."""
        return self.held.any() | self.simplified

    def after(self, objective: Objective, new: Outcome, best: Outcome, can_hold: bool) -> "Plan":
        """What follows this plan's climb, which ended at `new`: the first remedy that applies."""
        ran, status = new.verdict.status != Status.BAD_START, best.verdict.status
        counted = self._counted(ran)

        resumes = (new.verdict.better != new.z).any() & (new.value >= best.value)
        restores = is_optimum(status) & best.verdict.lost.any() & ~self.has_restored
        plan = choose(restores, counted._with_lost_restored(best), counted)
        plan = choose(resumes, counted._from(new.verdict.better), plan)
        plan = choose(ran & self.is_warm_up(), counted._from(new.z), plan)

        if len(self.z) <= FEW_PARAMETERS:
            stalled = (status == Status.STALLED) | (status == Status.ROUGH)
            # Among ripples near a peak every climb ends alike. In doubt, one more is tried.
            futile = best.verdict.may_ripple & ((status == Status.ROUGH) | (counted.retries > 0))
            astray = (stalled & ~futile) | (status == Status.INACCURATE)
            creeps = resumes & (counted.climbs - counted.retries > _MOST_RESUMED)
            retries = (can_hold & astray & (creeps | ~plan.goes_on)) | (counted.climbs == 0)
            plan = branch(retries, lambda: counted._with_other_noise(objective, best), lambda: plan)
        return plan._replace(goes_on=plan.goes_on & (counted.climbs < _MOST_CLIMBS))

    def _counted(self, ran: Array) -> "Plan":
        """This plan as done, with nothing to follow yet. A warm-up does not count as a climb."""
        xp = namespace(self.z)
        first_to_run = ran & (self.climbs == 0)
        return self._replace(
            goes_on=xp.zeros_like(self.goes_on),
            held=xp.zeros_like(self.held),
            simplified=xp.zeros_like(self.simplified),
            start=xp.where(first_to_run, self.z, self.start),
            climbs=self.climbs + (ran & ~self.is_warm_up()),
            retries=self.retries * ~first_to_run,
        )

    def _from(self, z: Array) -> "Plan":
        xp = namespace(z)
        return self._replace(goes_on=xp.isfinite(z).all(), z=z.astype(self.z.dtype))

    def _with_lost_restored(self, best: Outcome) -> "Plan":
        """From the best point, with the parameters that the data lost back at their start."""
        xp = namespace(self.z)
        return self._from(xp.where(best.verdict.lost, self.start, best.z))._replace(
            has_restored=xp.ones_like(self.has_restored)
        )

    def _with_other_noise(self, objective: Objective, best: Outcome) -> "Plan":
        """The next of the retries, if one is left and it changes anything."""
        xp, lost = namespace(self.z), best.verdict.lost
        noise = NoiseParameters.at(objective, self.start)
        at_start, at_stall, inaccurate = (
            _look_up(table, self.retries, self.z.dtype)
            for table in (_AT_A_BAD_START, _AFTER_A_STALL, _WHEN_INACCURATE)
        )
        after_a_climb = choose(best.verdict.status == Status.INACCURATE, inaccurate, at_stall)
        retry, exists = choose(self.climbs == 0, at_start, after_a_climb)

        of_Q, of_R = noise.of_state != 0, noise.of_measurement != 0
        z = xp.where(retry.keep_others & ~of_Q & ~of_R & ~lost, best.z, self.start)
        plan = self._from(noise.scaled(z, retry.scale_Q, retry.scale_R))
        hold_R = retry.hold_R | (retry.hold_Q & ~of_Q.any())  # Then R is the only noise there is.
        return plan._replace(
            goes_on=plan.goes_on & exists & ((of_Q | of_R).any() | retry.simplified),
            held=(retry.hold_Q & of_Q) | (hold_R & of_R),
            simplified=xp.asarray(retry.simplified),
            retries=self.retries + 1,
        )
