"""The entry points `fit`, `select` and `smooth`: validation, then the search. They know nothing of plots."""
