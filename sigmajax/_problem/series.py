"""Measurements and inputs: their validation, and the walk over their rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sigmajax._model.checks import as_array
from sigmajax._problem.arguments import is_number_list
from sigmajax._xla import recomputed, vary_together


class Datum(NamedTuple):
    """One row of a series."""

    y: Array
    u: Any
    """The row's inputs, or `spare` in the padding."""
    spare: Any = None
    """Inputs free of NaN, to evaluate the model where its result is not going to be used."""
    active: Array | bool = True
    """False in the padding at the end of a series."""


class Series(NamedTuple):
    """Measurements (T, d) and inputs that lead with T. Pooled series have B in front of both."""

    ys: Array
    inputs: Any

    def example(self) -> Any:
        """Something shaped like one row of the inputs."""
        first = (0,) * (self.ys.ndim - 1)
        return jax.tree.map(lambda x: x[first], self.inputs)

    def each(self, function: Callable[..., Any], *more: Any) -> Any:
        """Stack `function(series, *more)` over pooled series, or just call it on a single one."""
        return (jax.vmap(function) if self.ys.ndim == 3 else function)(self, *more)

    def total(self, function: Callable[..., Any], *more: Any) -> Any:
        """As `each`, but summed over the series."""
        results = self.each(function, *more)
        return jax.tree.map(lambda x: x.sum(0), results) if self.ys.ndim == 3 else results

    def scan(
        self,
        step: Callable[..., tuple[Any, Any]],
        carry: Any,
        *more: Any,
        predict_tail: bool = False,
        reverse: bool = False,
    ) -> tuple[Any, Any]:
        """Scan `step(carry, datum, *rows of more)` over one series.

        The rows after the last measurement are padding. With `predict_tail`, only those whose
        inputs hold NaN are.
        """
        T = len(self.ys)
        end = self._end(predict_tail)
        last = jax.tree.map(lambda x: x[jnp.maximum(end - 1, 0)], self.inputs)
        spare = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), jnp.ones_like(x), x), last)

        def body(counted: tuple[Array, Any], rows: Any) -> tuple[Any, Any]:
            (k, carry), (y, u, rest) = counted, rows
            u = jax.tree.map(lambda a, b: jnp.where(k < end, a, b), u, spare)
            carry, outputs = step(carry, Datum(y, u, spare, k < end), *rest)
            return (k - 1 if reverse else k + 1, carry), outputs

        _, start = vary_together((end, (jnp.int32(T - 1 if reverse else 0), carry)))
        rows = self.ys, self.inputs, more
        body = recomputed(body, carry, T)
        (_, carry), outputs = lax.scan(body, start, rows, reverse=reverse)
        return carry, outputs

    def _end(self, predict_tail: bool) -> Array:
        """The number of rows before the padding, found without an array of length T."""
        series = lax.stop_gradient(self)

        def is_padding(end: Array) -> Array:
            y, u = jax.tree.map(lambda x: x[jnp.maximum(end - 1, 0)], series)
            padding = (end > 0) & jnp.isnan(y).all()
            if predict_tail:
                padding &= sum(jnp.isnan(x).sum() for x in jax.tree.leaves(u)) > 0
            return padding

        _, start = vary_together((series, jnp.int32(len(self.ys))))
        return lax.while_loop(is_padding, lambda end: end - 1, start)


def as_inputs(inputs: Any, name: str = "inputs") -> Any:
    """A pytree of arrays. Lists of numbers and data frames count as arrays."""
    return jax.tree.map(lambda x: as_array(name, x), inputs, is_leaf=is_number_list)


def check_rows(inputs: Any, rows: tuple[int, ...], of: str, name: str = "inputs") -> None:
    """Refuse inputs that do not lead with the shape `rows`."""
    for path, leaf in jax.tree.leaves_with_path(inputs):
        if leaf.shape[: len(rows)] != rows:
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} must lead with shape {rows}, one row for each "
                f"{of}, got shape {leaf.shape}."
            )


def as_measurements(ys: Any, pooled: bool) -> Array:
    """Measurements of shape (T, d), or (B, T, d) where pooling is allowed."""
    ys = as_array("ys", ys)
    if not 1 <= ys.ndim <= 2 + pooled:
        expected = "(T,), (T, d) or (B, T, d)" if pooled else "(T,) or (T, d)"
        advice = "" if pooled else " Use jax.vmap for several series."
        raise ValueError(f"ys must have shape {expected}, got {ys.shape}.{advice}")
    if ys.size == 0:
        raise ValueError(f"ys must have at least one row and column, got shape {ys.shape}.")
    return ys[:, None] if ys.ndim == 1 else ys
