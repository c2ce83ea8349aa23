"""Counts, yes or no, and censored values: a Gaussian site stands in for each row."""
