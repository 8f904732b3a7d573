"""Two small real data sets."""

from sigmajax.datasets._load import Dataset, lynx_hare, nile

__all__ = ["Dataset", "lynx_hare", "nile"]
