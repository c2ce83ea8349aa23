"""Curves within subjects, on the host: the elimination at two levels, and the derivatives of the deviance."""
