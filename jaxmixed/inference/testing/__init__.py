"""Tests, influence, the bootstrap and comparisons, as functions of fitted records."""
