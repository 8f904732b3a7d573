"""The likelihood over a parameter, and the path of a fit."""

from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from matplotlib.axes import Axes

from sigmajax._model.checks import as_array
from sigmajax._model.state_space import Model
from sigmajax._problem.problem import DEFAULT_RULE
from sigmajax._report import normal_quantile
from sigmajax._xla import with_own_settings
from sigmajax.estimation.gradients._score import build_problem_to_differentiate
from sigmajax.estimation.parameters._layout import Layout, entries
from sigmajax.inference._runs import total_log_likelihood
from sigmajax.plot._labels import axes, plain, whole_ticks
from sigmajax.rules._base import Rule


def _position(name: str, names: list[str]) -> int:
    if name not in names:
        raise ValueError(f"name must be one of {names}, got {name!r}.")
    return names.index(name)


@with_own_settings
def likelihood(
    model: Model,
    params: Any,
    ys: Any,
    *,
    name: str,
    values: Any,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    ax: Axes | None = None,
) -> Axes:
    """The log-likelihood over one parameter, with the others held.

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        name: The parameter, named as in a fit's summary, such as "q" or "A[0,1]".
        values: (N,), those at which to take it.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.
        ax: Axes to draw on, or None for new ones.

    Returns:
        The axes.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> ax = sj.plot.likelihood(sj.models.local_level, params, ys, name="q", values=[1e3, 2e3])
    """
    problem, params = build_problem_to_differentiate(model, params, ys, inputs, rule)
    position, values = _position(name, Layout(params, [], None).names()), as_array("values", values)
    z, unravel = ravel_pytree(params)
    curve = jax.vmap(lambda x: total_log_likelihood(problem, unravel(z.at[position].set(x))))
    ax = axes(ax)
    ax.plot(values, curve(values.astype(z.dtype)), label=repr(rule))
    ax.set(xlabel=plain(name), ylabel="log-likelihood")
    return ax


def history(result: Any, *, name: str | None = None, ax: Axes | None = None) -> Axes:
    """The log-likelihood of a fit, or one of its parameters, by iteration.

    Args:
        result: That of `fit` or `em`.
        name: A parameter, named as in the summary, such as "q" or "A[0,1]". By default the
            log-likelihood is drawn.
        ax: Axes to draw on, or None for new ones.

    Returns:
        The axes.

    >>> ys = sj.datasets.nile().ys
    >>> result = sj.fit(sj.models.local_level, {"q": 1, "r": 1}, ys, constraints=sj.positive)
    >>> ax = sj.plot.history(result, name="q")
    """
    values = np.asarray(result.history.log_likelihood)
    if name is not None:
        table = entries(result.history.params, values.shape)
        values = table[:, _position(name, result._layout.names())]
    ax = axes(ax)
    ax.plot(values[: int(result.iterations) + 1], ".-")
    ax.set(xlabel="iteration", ylabel="log-likelihood" if name is None else plain(name))
    whole_ticks(ax)
    return ax


def profile(result: Any, *, name: str, ax: Axes | None = None) -> Axes:
    """The profile likelihood of one parameter, beside its quadratic approximation.

    Args:
        result: That of `profile`.
        name: The parameter, named as in the summary.
        ax: Axes to draw on, or None for new ones.

    Returns:
        The axes.

    >>> model, ys = sj.models.local_level, sj.datasets.nile().ys
    >>> fit = sj.fit(model, {"q": 1, "r": 1}, ys, constraints=sj.positive)
    >>> ax = sj.plot.profile(sj.profile(model, fit, ys), name="q")
    """
    fit, cut = result._fit, -(normal_quantile(result._level) ** 2) / 2
    k = _position(name, [fit._layout.names()[i] for i in fit._layout.estimated])
    estimate, falls = (
        entries(fit.params)[fit._layout.estimated[k]],
        np.ravel(result._curves.falls[k]),
    )
    shown = falls < -3 * cut
    x, y = np.append(np.asarray(result._values[k])[shown], estimate), np.append(-falls[shown], 0)
    x, y, ax = np.sort(x), y[np.argsort(x)], axes(ax)
    ax.plot(x, y, "o-", markersize=3, label="profile")
    if fit.standard_errors is not None:
        grid = np.linspace(x[0], x[-1], 200)
        error = entries(fit.standard_errors)[fit._layout.estimated[k]]
        if fit._sandwich is not None and np.isfinite(error):  # The curvature is not the robust one.
            error = np.linalg.norm(fit._verdict.root[fit._layout.estimated[k]])
        ax.plot(grid, -(((grid - estimate) / error) ** 2) / 2, "--", label="quadratic")
    ax.axhline(cut, color="0.6", zorder=0, label=f"{100 * result._level:g}% level")
    ax.set(
        xlabel=plain(name), ylabel="log-likelihood less its maximum", ylim=(2 * cut, y.max() + 0.2)
    )
    ax.legend()
    return ax
