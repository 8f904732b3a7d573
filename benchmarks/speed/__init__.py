"""Times, as ratios to a peer or to a release in the same run."""
