"""Measurements. Run each from the repository's root, as `python -m benchmarks.speed`."""

import jax

jax.config.update("jax_enable_x64", True)
