"""What the data say about the states, at given parameters."""
