"""Measurements and inputs, and the walk over their rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._xla import choose, shape_of, static, tree_class, unless_past, vary_together


def row_name(index: Any) -> str:
    """In words, the row at (k,) of a single series or at (i, k) of a pool."""
    *series, row = index
    return f"row {row}" + "".join(f" of series {i}" for i in series)


class Datum(NamedTuple):
    """One row of a series."""

    y: Array
    u: Any
    """The row's inputs, or `spare` in the padding."""
    spare: Any = None
    """Inputs free of NaN, to evaluate the model where its result is not going to be used."""
    active: Array | bool = True
    """False in the padding at the end of a series."""
    about: Any = None
    first: Array | bool = False


@tree_class
class Series:
    """Measurements (T, d) and inputs that lead with T. Pooled series have B in front of both."""

    ys: Array
    inputs: Any
    length: Any = None
    """The number of rows before any that the library added: one number, or one for each series."""
    about: Any = None
    """Under `rules.iterated`, an `About` that says where to linearise each row."""
    markers: tuple[tuple[int, ...], ...] = static(default=())
    """For each leaf of the inputs, the flat positions in a row at which a NaN marks padding."""
    predicts_tail: bool = static(default=False)
    """Whether the rows after the last measurement count, unless they are marked. The likelihood has
    no use for them, and takes them all for padding."""

    def rows(self) -> Any:
        """The number of rows that the user gave."""
        return self.ys.shape[-2] if self.length is None else self.length

    def example(self) -> Any:
        """The shapes and types of one row of the inputs."""
        return jax.tree.map(partial(shape_of, leading=self.ys.ndim - 1), self.inputs)

    def is_marked(self, inputs: Any, rows: tuple[int, ...] = ()) -> Any:
        """Whether the inputs of one row, or of each of `rows`, hold a NaN that marks padding."""
        marked = np.zeros(rows, bool)
        for x, positions in zip(jax.tree.leaves(inputs), self.markers, strict=False):
            if positions:
                missing = (x != x).reshape(*rows, -1)
                counts = np.isin(np.arange(missing.shape[-1]), positions)
                marked = (missing & counts).any(-1) | marked
        return marked

    def each(self, function: Callable[..., Any], *more: Any) -> Any:
        """Stack `function(series, *more)` over pooled series, or just call it on a single one."""
        if self.ys.ndim == 3:
            axes: Any = {"ys": 0, "inputs": 0, "about": 0}
            axes = replace(self, length=0 if np.ndim(self.length) else None, **axes)
            function = jax.vmap(function, (axes, *[0] * len(more)))
        return function(self, *more)

    def keys(self, key: Array) -> Array:
        """A random key for each series."""
        return jax.random.split(key, len(self.ys)) if self.ys.ndim == 3 else key

    def total(self, function: Callable[..., Any], *more: Any, counted: Any = None) -> Any:
        """As `each`, but summed over the series, or over those that are flagged as `counted`."""
        results = self.each(function, *more)
        if counted is not None:
            results = jax.vmap(choose)(counted, results, jax.tree.map(jnp.zeros_like, results))
        return jax.tree.map(lambda x: x.sum(0), results) if self.ys.ndim == 3 else results

    def scan(
        self, step: Callable[..., tuple[Any, Any]], carry: Any, *more: Any, reverse: bool = False
    ) -> tuple[Any, Any]:
        """Scan `step(carry, datum, *rows of more)` over one series.

        Rows past `length` are skipped, and their outputs are zero.
        """
        T, end = len(self.ys), self._end()
        last = jax.tree.map(lambda x: x[jnp.maximum(end - 1, 0)], self.inputs)
        spare = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), jnp.ones_like(x), x), last)

        def at(carry: Any, row: Any) -> tuple[Any, Any]:
            k, (y, u, about, rest) = row
            datum = Datum(y, choose(k < end, u, spare), spare, k < end, about, k == 0)
            return step(carry, datum, *rest)

        def body(counted: tuple[Array, Any], row: Any) -> tuple[Any, Any]:
            k, carry = counted
            run = at if self.length is None else partial(unless_past, k >= self.length, at)
            carry, outputs = run(carry, (k, row))
            return (k - 1 if reverse else k + 1, carry), outputs

        _, start = vary_together((end, (jnp.int32(T - 1 if reverse else 0), carry)))
        rows = self.ys, self.inputs, self.about, more
        body = jax.checkpoint(body, prevent_cse=False)  # Reverse mode stores only the carry.
        (_, carry), outputs = lax.scan(body, start, rows, reverse=reverse)
        return carry, outputs

    def _end(self) -> Array:
        """The number of rows before the padding, found without an array of length T."""
        series = lax.stop_gradient((self.ys, self.inputs))

        def is_padding(end: Array) -> Array:
            y, u = jax.tree.map(lambda x: x[jnp.maximum(end - 1, 0)], series)
            padding = (end > 0) & jnp.isnan(y).all()
            if self.predicts_tail:
                padding &= self.is_marked(u)
            return padding

        _, start = vary_together((series, jnp.int32(self.rows())))
        return lax.while_loop(is_padding, lambda end: end - 1, start)
