"""The soft fixed point and its linear systems. Private: import the names from `fastserd`."""
