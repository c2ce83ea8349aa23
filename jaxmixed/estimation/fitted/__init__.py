"""The record of a fitted model: its parts, its criteria, its subjects' curves, and its making."""
