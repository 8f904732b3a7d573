"""Noise models, to stand as the `Q` or `R` of a `StateSpace`."""

from sigmajax.noise._gaussian import gaussian

__all__ = ["gaussian"]
