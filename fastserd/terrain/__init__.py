"""The paper's terrain world, and its evaluation."""

from .world import World

__all__ = ["World"]
