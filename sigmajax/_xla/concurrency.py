"""Use several cores for passes over the data that do not depend on each other."""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import jax

from sigmajax._xla.host import each
from sigmajax._xla.settings import for_another_thread

_T = TypeVar("_T")

_MOST_THREADS = 4
"""At one level of nesting. Each pass that is under way holds its own working memory."""


def _can_help(pool: ThreadPoolExecutor) -> bool:
    """It needs a core, and all of the caller's context: a setting or a mesh may hold in one thread.

    JAX traces a jitted function anew wherever its context differs, so that is asked.
    """
    if (os.cpu_count() or 1) == 1:
        return False
    traces: list[None] = []
    probe = jax.jit(lambda: traces.append(None))

    def context() -> Any:
        probe.trace()
        return jax.config.values

    return context() == pool.submit(for_another_thread(context)).result() and len(traces) == 1


@contextlib.contextmanager
def meanwhile(*jobs: Callable[[], Any]) -> Iterator[None]:
    """Run jobs on a spare core, only so that their code is compiled by the time it is needed.

    A job that fails will fail again then, in the caller's thread.
    """
    pool = ThreadPoolExecutor(1)
    try:
        for job in jobs if jobs and _can_help(pool) else ():
            pool.submit(for_another_thread(job))
        yield
    finally:
        pool.shutdown(cancel_futures=True)


def at_once(*jobs: Callable[[], _T]) -> list[_T]:
    """The results of jobs on known values, each compiled and run in a thread of its own."""
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        if not _can_help(pool):
            return [job() for job in jobs]
        started = [pool.submit(for_another_thread(job)) for job in jobs]
        return [job.result() for job in started]
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(function: Callable[[Any], _T], rows: Any) -> _T:
    """`each`, in threads if it is on the host."""
    return each(function, rows, lambda _, own: at_once(*(partial(function, row) for row in own)))
