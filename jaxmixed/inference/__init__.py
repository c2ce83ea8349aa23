"""What is inferred from a fit: curves with their intervals, summaries of them, and tests."""
