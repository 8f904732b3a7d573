"""Parameters that a user may leave out."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any


def with_defaults(params: Mapping[str, Any] | None, **defaults: Any) -> SimpleNamespace:
    """`params` over the defaults. A name without a default is a mistake, and is refused."""
    params = {} if params is None else params
    if not isinstance(params, Mapping) or not set(params) <= set(defaults):
        got = list(params) if isinstance(params, Mapping) else type(params).__name__
        raise ValueError(f"params must be a dict with keys among {list(defaults)}, got {got}.")
    return SimpleNamespace(**{**defaults, **params})
