"""What may be added to the deviance, a class and a file each."""
