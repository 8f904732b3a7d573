"""Say what a long eager call is doing, from another thread, since compiling blocks its own."""

import contextlib
import contextvars
import functools
import sys
import threading
import time
from collections.abc import Iterator

import jax

from sigmajax._xla.host import staging

PATIENCE = 5.0
"""Seconds before the first word."""

_PAUSE = 0.2
"""A share of `PATIENCE`: the least time between two lines."""

_KEEP_ON_DISK = (
    "sigmajax: a later run need not compile this again, if it first calls "
    'jax.config.update("jax_compilation_cache_dir", folder)'
)

_ACTIVITIES: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "activities", default=None
)
"""What the narrated call is doing, outermost first."""


def _is_watched() -> bool:
    """Whether a person reads the errors as they come: on a terminal, or in a notebook."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", lambda: False)())


@functools.cache
def _suggest_the_disk_cache() -> None:
    """Once in a process."""
    print(_KEEP_ON_DISK, file=sys.stderr, flush=True)


def _tell(name: str, activities: list[str], finished: threading.Event) -> None:
    began, said = time.monotonic(), None
    finished.wait(PATIENCE)
    while not finished.is_set():
        if (now := ", ".join(activities) or "preparing") != said:
            seconds, said = time.monotonic() - began, now
            print(f"sigmajax: {name}, {seconds:.0f} s: {now}", file=sys.stderr, flush=True)
            if "compiling" in now and not jax.config.values["jax_compilation_cache_dir"]:
                _suggest_the_disk_cache()
        finished.wait(_PAUSE * PATIENCE)


@contextlib.contextmanager
def narrated(name: str, progress: bool | None) -> Iterator[None]:
    """Narrate the call inside: by default if it is watched, and never if `progress` is False."""
    if not (_is_watched() if progress is None else progress) or staging():
        yield
        return
    activities: list[str] = []
    token, finished = _ACTIVITIES.set(activities), threading.Event()
    # A notebook finds the cell of a line through the context in which it is printed.
    arguments = _tell, name, activities, finished
    teller = threading.Thread(target=contextvars.copy_context().run, args=arguments, daemon=True)
    teller.start()
    try:
        yield
    finally:
        finished.set()
        teller.join()
        _ACTIVITIES.reset(token)


@contextlib.contextmanager
def doing(activity: str) -> Iterator[None]:
    """Name what happens inside, for any call that is being narrated."""
    activities = _ACTIVITIES.get()
    if activities is None:
        yield
        return
    activities.append(activity)
    try:
        yield
    finally:
        activities.remove(activity)
