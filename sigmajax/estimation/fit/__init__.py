"""`fit`: the search from a start, its restarts, and several starts."""
