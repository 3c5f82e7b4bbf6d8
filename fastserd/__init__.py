"""Inverse reinforcement learning of rewards and dynamics together."""

__version__ = "0.1.0"
