"""Frames to validated observations. Nothing here knows of fitting or imports JAX."""
