"""The saved form of a fit. docs/saving.md defines it."""
