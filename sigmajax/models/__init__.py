"""Ready-made models. Each is a function from a dict of parameters to a `StateSpace`."""

from sigmajax.models._classic import local_level, lotka_volterra, pendulum
from sigmajax.models._paper import coordinated_turn, growth

__all__ = ["coordinated_turn", "growth", "local_level", "lotka_volterra", "pendulum"]
