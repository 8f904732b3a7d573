"""Each optimiser is a pure step, and one loop drives them all."""
