"""Choosing sizes, ranks and penalty strengths for one study."""
