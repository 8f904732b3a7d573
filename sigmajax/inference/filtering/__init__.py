"""The Gaussian filter: its two steps, its pass over a series, and the causes of its failures."""
