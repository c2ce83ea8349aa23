"""What is fitted, in the user's units: bases, designs, noise and penalties."""
