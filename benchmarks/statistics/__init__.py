"""How near the estimates come, and how often their intervals cover."""
