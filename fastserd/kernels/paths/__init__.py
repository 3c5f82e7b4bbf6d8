"""Sparse elimination over dense fronts, for sums over paths."""
