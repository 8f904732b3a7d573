"""Use several cores for passes over the data that do not depend on each other."""

import contextvars
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from sigmajax._xla.host import each, namespace

_T = TypeVar("_T")

_MOST_THREADS = 4
"""At one level of nesting. Each pass that is under way holds its own working memory."""


def side_by_side(function: Callable[[Any], _T], rows: Any) -> _T:
    """`each`, in threads if it is on the host. JAX runs the calls of one thread one at a time."""
    cores = min(os.cpu_count() or 1, _MOST_THREADS)
    if namespace(rows) is not np or cores == 1:
        return each(function, rows)
    leaves, structure = jax.tree.flatten(rows)
    pool = ThreadPoolExecutor(cores)
    try:
        # A setting that was made with `with` holds in its own thread only.
        if pool.submit(lambda: jax.config.values).result() != jax.config.values:
            return each(function, rows)
        jobs = [
            pool.submit(
                contextvars.copy_context().run, function, jax.tree.unflatten(structure, row)
            )
            for row in zip(*leaves, strict=True)
        ]
        return jax.tree.map(lambda *parts: np.stack(parts), *(job.result() for job in jobs))
    finally:
        pool.shutdown(cancel_futures=True)
