"""What users hold: `Fit` and `Selection`, which delegate to the folders below."""
