"""The particle filter, and the check of a rule against it."""
