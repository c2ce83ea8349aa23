"""How `smooth` takes each of its choices from the data. docs/smoothing.md gives the reasons."""
