"""Comparisons with libraries that need their own environment. Each file says which."""
