"""Likelihood, optimisers and uncertainty. Private: import the names from `fastserd`."""
