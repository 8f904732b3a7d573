"""The smoother's backward pass, and what is built on it: iterating, and drawing paths."""
