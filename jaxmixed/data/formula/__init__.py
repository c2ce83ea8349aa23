"""Formulas of covariates to design columns. Nothing here evaluates text."""
