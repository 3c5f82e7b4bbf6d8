"""Numba kernels: arrays in, arrays out, nothing validated. Private."""
