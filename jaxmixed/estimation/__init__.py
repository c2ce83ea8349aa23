"""From a model and its rows to the record of a fit."""
