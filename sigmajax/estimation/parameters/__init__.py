"""Constraints on the user's parameters, and the free vector z that stands for them."""
