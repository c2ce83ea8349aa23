"""The numbers that get published: contrasts, features of curves, centiles, and findings in plain words."""
