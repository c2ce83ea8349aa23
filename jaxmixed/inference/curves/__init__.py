"""Curves, intervals and draws from a fitted model, as functions of its record."""
