"""What a fit is and what can be done with it. Nothing here knows of the command line."""
