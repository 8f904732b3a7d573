"""The passes over a whole series: plain, from a diffuse start, and iterated."""
