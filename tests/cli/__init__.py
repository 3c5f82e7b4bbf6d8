"""Tests of the `fastserd` command."""
