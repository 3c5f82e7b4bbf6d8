"""The error of a solve that stops short."""


class ConvergenceError(RuntimeError):
    """A solve ran out of iterations before it reached its tolerance."""
