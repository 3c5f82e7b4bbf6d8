"""Tests of `from_networkx`. Only test_osmnx.py needs OSMnx."""
