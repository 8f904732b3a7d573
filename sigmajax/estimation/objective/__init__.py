"""What is maximised, and the probing of its curvature."""
