"""Judge the point at which an optimiser stopped, by a list of checks.

It has converged if no nearby point is better. A parameter has a standard error if, one error away,
the likelihood has fallen by something like the 1/2 that the error implies.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from sigmajax._xla import namespace, unless_out_of_memory
from sigmajax.estimation._status import Status, is_optimum
from sigmajax.estimation.convergence._axes import adds_variance, is_unidentified
from sigmajax.estimation.convergence._faults import coarse_step, halving_of, jumps, ripples
from sigmajax.estimation.convergence._site import Site, Stop
from sigmajax.estimation.convergence._unbounded import unbounded
from sigmajax.estimation.convergence._verdict import Flag, Verdict
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.objective._options import Information
from sigmajax.estimation.optimizers._newton_step import newton_step

Check: TypeAlias = Callable[[Site, Verdict], Verdict]

_STILL_MOVING = 0.01
"""Standard errors. A longer next step would show in the printed estimate's meaningful digits."""

_WIDE_ON_A_LOG_SCALE = 0.5
"""A standard error of a logarithm. With more, a 95% interval spans a factor of seven."""


def curvature(site: Site, verdict: Verdict) -> Verdict:
    """Take a point that may be an optimum for one, with the errors that its curvature implies."""
    flat = namespace(site.z).hstack([site.shape.axes.flat, site.shape.level])
    verdict = verdict._replace(root=site.jacobian @ site.shape.root, flat=site.jacobian @ flat)
    return verdict.becomes({Status.CONVERGED: site.stop.may_be_optimum()})


def skew(site: Site, verdict: Verdict) -> Verdict:
    """Flag the entries for which a profile would give quite another interval than the error."""
    axes, shape = site.shape.axes, site.shape
    wide = (axes.toward_bound != 0) & ((shape.root**2).sum(1) > _WIDE_ON_A_LOG_SCALE**2)
    on_skewed_axis = adds_variance(site.jacobian, axes.curved * shape.skewed, axes.curved).any(1)
    return verdict.flagged(Flag.SKEWED, on_skewed_axis | site.entries_of(wide))


def identification(site: Site, verdict: Verdict) -> Verdict:
    """Flag the entries that can be moved at no cost."""
    axes = site.shape.axes
    loose = is_unidentified(site.jacobian, axes, site.shape.level, site.shape.root)
    layout = site.objective.layout
    thrown = ((axes.errors == 0) | axes.faint()) & (layout.to_free(site.objective.given) == 0)
    thrown &= (axes.toward_bound == 0) & (site.z != 0)  # From a saddle on to a plateau.
    lost = ((axes.lost | thrown) & loose[layout.free]) | site.stop.path.fading
    verdict = verdict._replace(lost=lost).flagged(Flag.UNIDENTIFIED, loose)
    return verdict.becomes({Status.UNIDENTIFIED: is_optimum(verdict.status) & loose.any()})


def maximum(site: Site, verdict: Verdict) -> Verdict:
    """Object to a point that is no smooth maximum, and say where to climb on from."""
    stop, axes, shape, stuck = site.stop, site.shape.axes, site.shape, site.stop.stuck()
    short_of_top = (axes.trapped & ~stuck) | (stop.exact & (shape.gains | ~shape.at_top))
    objections = {
        Status.ROUGH: shape.rough,
        Status.NOT_A_MAXIMUM: ~shape.concave & shape.smooth & ~stuck,
        Status.STALLED: ~shape.concave | short_of_top | shape.jumps,
    }
    verdict = verdict.becomes({key: x & stop.may_be_optimum() for key, x in objections.items()})

    # A run that is stuck on a smooth slope would only creep on from a better point.
    on_a_slope = stuck & shape.smooth & ~shape.at_top & ~shape.at_fold
    may_ripple = site.is_probed & shape.near_top & (stuck | stop.path.bumpy) & ~shape.at_fold
    may_ripple &= (shape.skewed.any() | ~shape.smooth) & ~(axes.at_bound | axes.pressed).any()
    among_ripples = may_ripple & (stuck | ~shape.smooth)  # There a saddle leads nowhere.
    futile = on_a_slope | (among_ripples & ~shape.gains)
    better = namespace(site.z).where(stop.exact & ~futile, shape.better, site.z)
    return verdict._replace(better=better, may_ripple=may_ripple)


def motion(site: Site, verdict: Verdict) -> Verdict:
    """Short of an optimum, flag the entries that the next step would move."""
    axes = site.shape.axes
    change = newton_step(site.point, axes.toward_bound).change
    moving = site.entries_of(abs(change) > _STILL_MOVING * axes.errors)
    moving &= (verdict.flags != Flag.BOUNDARY) & (verdict.flags != Flag.UNBOUNDED)
    return verdict.flagged(Flag.MOVING, moving & ~is_optimum(verdict.status))


def boundary(site: Site, verdict: Verdict) -> Verdict:
    """Flag the entries that a constraint holds."""
    axes = site.shape.axes
    held = axes.at_bound | axes.pressed
    entries = site.objective.layout.on_boundary(site.z, held, site.jacobian)
    verdict = verdict._replace(at_bound=axes.at_bound).flagged(Flag.BOUNDARY, entries)
    return verdict.becomes({Status.BOUNDARY: (verdict.status == Status.CONVERGED) & held.any()})


def accuracy(site: Site, verdict: Verdict) -> Verdict:
    """Overrule all else if the objective at the point is not the model's likelihood."""
    xp, objective, stop = namespace(site.z), site.objective, site.stop
    if site.has_axes:
        inaccurate = xp.asarray(site.point.inaccurate)
    else:
        inaccurate = xp.asarray(objective.likelihood.is_inaccurate(objective.params(site.z)))
    overruled = inaccurate & (stop.may_be_optimum() | (stop.status == Status.INACCURATE))
    better = xp.where(overruled, site.z, verdict.better)
    verdict = verdict._replace(better=better, inaccurate=inaccurate).flagged(Flag.NONE, overruled)
    return verdict.becomes({Status.INACCURATE: overruled})


AFTER_A_CLIMB = curvature, skew, identification, maximum, boundary, unbounded, motion, accuracy
"""Their verdict also decides whether to climb again. Each may overrule those before it."""

AT_AN_EAGER_END = jumps, ripples, coarse_step
"""These go on from there, at the best point alone. They take many passes, or the user's Python."""


def checked(checks: Sequence[Check], site: Site, verdict: Verdict) -> Verdict:
    """The verdict after each of these checks in turn."""
    for check in checks:
        verdict = check(site, verdict)
    return verdict


def judge(site: Site) -> Verdict:
    """The verdict on a climb. If memory runs out, it is the optimiser's own."""
    own = Verdict.unchecked(site.objective.layout, site.z, site.stop.status)
    checks = AFTER_A_CLIMB if site.has_axes else (accuracy,)
    return unless_out_of_memory(lambda: checked(checks, site, own), lambda: own)


def judge_eagerly(
    objective: Objective, stop: Stop, information: Information, verdict: Verdict
) -> tuple[Verdict, Any]:
    """The last verdict of an eager call, and any `Halving.changes`."""
    if verdict.status == Status.BAD_START or not np.isfinite(stop.point.value):
        return verdict, None
    has_errors = information and is_optimum(verdict.status) and verdict.root.size
    site = Site(objective, stop, information, verdict.root if has_errors else None)
    verdict = checked(AT_AN_EAGER_END, site, verdict)
    halving = halving_of(site, verdict)
    return verdict, halving and halving.changes
