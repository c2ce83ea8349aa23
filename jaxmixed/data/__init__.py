"""Files and frames to validated arrays. Nothing here knows of fitting or imports JAX."""
