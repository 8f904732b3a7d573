"""Two small real data sets."""

from sigmajax.datasets._load import lynx_hare, nile

__all__ = ["lynx_hare", "nile"]
