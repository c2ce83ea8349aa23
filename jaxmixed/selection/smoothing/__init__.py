"""How `smooth` takes its priors from the data. docs/smoothing.md gives the model and the reasons."""
