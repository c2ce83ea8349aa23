"""Files, and tables of any library, to pandas frames. Nothing here knows of fitting or imports JAX."""
