"""Comparisons with other libraries, run in the environment of .ci/peers.txt."""
