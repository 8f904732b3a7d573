"""What to try after a climb that has not ended well."""

from typing import NamedTuple

import numpy as np
from jax import Array

from sigmajax._xla import branch, choose, namespace
from sigmajax.estimation._objective import FEW_PARAMETERS, Objective
from sigmajax.estimation._status import Status
from sigmajax.estimation.optimizers._starts import NoiseParameters
from sigmajax.estimation.uncertainty._verdict import Verdict

_MOST_CLIMBS = 6

_AT_A_BAD_START = np.array(
    [
        (1e-2, 1),
        (1e2, 1e2),
        (1e-2, 1e-2),
        (1e-4, 1e2),
        (1e-4, 1e-4),
        (1e4, 1e4),
        (1e-8, 1),
        (1e8, 1e8),
    ]
)
"""Factors for the noise of the state and of the measurements, to be tried until the filter runs."""

_AFTER_A_STALL = np.array(
    [(1, 0, 1, 1), (0, 0, 1, 1), (1, 1, 1, 10), (0, 0, 1e2, 1e2), (0, 0, 1e-2, 1)]
)
"""Whether to keep the other parameters where they stalled, whether to hold the measurements' noise
as well as the state's, and the two factors.

Noise that shrinks before the dynamics fit makes the likelihood sharp and full of traps. So the
noise goes back to its start, and is held there for a few iterations.
"""


class Outcome(NamedTuple):
    """The best point so far, and the verdict on it."""

    z: Array
    value: Array
    verdict: Verdict


class Plan(NamedTuple):
    """Where to climb from next, which is NaN if nowhere, and what has been tried."""

    z: Array
    held: Array
    damping: Array
    start: Array
    """The user's start or, once there is one, the variant of it at which the filter ran."""
    climbs: Array
    retries: Array
    was_reset: Array

    @classmethod
    def first(cls, z: Array) -> "Plan":
        """A plain climb from z."""
        xp = namespace(z)
        none, zero = xp.zeros_like(z, bool), xp.int32(0)
        return cls(z, none, xp.full_like(z[0], 1e-2), z, zero, zero, none[0])

    def after(self, objective: Objective, new: Outcome, best: Outcome, can_hold: bool) -> "Plan":
        """Go on from a better point, or bring back lost parameters, or try other noise."""
        xp, status, lost = namespace(self), best.verdict.status, best.verdict.lost
        ran, warmed = new.verdict.status != Status.BAD_START, self.held.any()
        climbs, first_to_run = self.climbs + (ran & ~warmed), ran & (self.climbs == 0)
        start, retries = choose(first_to_run, (self.z, xp.int32(0)), (self.start, self.retries))

        resumes = xp.isfinite(new.verdict.better).all() & (new.value >= best.value) & (climbs < 4)
        goes_on = resumes | (ran & warmed)
        resets = ~goes_on & ~self.was_reset & lost.any() & (status <= Status.UNIDENTIFIED)
        z = xp.where(resets, xp.where(lost, start, best.z), np.nan)
        z = xp.where(goes_on, xp.where(warmed, new.z, new.verdict.better), z)
        damping = xp.where(resets, 10, 1e-2).astype(z.dtype)
        plan = Plan(
            z, xp.zeros_like(lost), damping, start, climbs, retries, self.was_reset | resets
        )

        stalled = can_hold & ((status == Status.STALLED) | (status == Status.ROUGH))
        if len(z) <= FEW_PARAMETERS:
            again = ~goes_on & (stalled | (climbs == 0))
            plan = branch(again, lambda: plan.with_other_noise(objective, best), lambda: plan)
        return plan._replace(z=xp.where(climbs < _MOST_CLIMBS, plan.z, np.nan))

    def with_other_noise(self, objective: Objective, best: Outcome) -> "Plan":
        """The next of the retries, if one is left and there is a noise to estimate."""
        xp, noise = namespace(self), NoiseParameters.at(objective, self.start)
        of_state, of_measurement = noise.of_state != 0, noise.of_measurement != 0
        is_noise, is_start = of_state | of_measurement, self.climbs == 0

        def row(table: np.ndarray) -> Array:
            padded = np.vstack([table, np.full_like(table[0], np.nan)])
            return xp.asarray(padded, self.z.dtype)[xp.minimum(self.retries, len(table))]

        keeps, holds_both, *factors = row(_AFTER_A_STALL)
        z = xp.where((keeps == 1) & ~is_start & ~is_noise & ~best.verdict.lost, best.z, self.start)
        z = noise.scaled(z, *xp.where(is_start, row(_AT_A_BAD_START), xp.stack(factors)))
        held = ~is_start & (of_state | (of_measurement & ((holds_both == 1) | ~of_state.any())))
        z = xp.where(is_noise.any() | (best.verdict.lost.any() & (self.retries == 0)), z, np.nan)
        return self._replace(z=z.astype(self.z.dtype), held=held, retries=self.retries + 1)
