"""Tests of the paper's terrain task and experiment."""
