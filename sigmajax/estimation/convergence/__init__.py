"""Whether an optimiser has stopped at a maximum, and which parameters have errors there."""
