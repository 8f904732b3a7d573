"""Intervals from the profile likelihood."""
