"""The adapter for NetworkX graphs. Its code is in `streets/`."""

from .streets.build import from_networkx
from .streets.features import Turn
from .streets.streets import Streets

__all__ = ["Streets", "Turn", "from_networkx"]
