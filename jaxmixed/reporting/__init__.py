"""Fits for people to read: plots, findings in words, the HTML page and the files of `--out`."""
