"""What is fitted, in the user's units: bases, designs, noise, penalties, and the rows that they take."""
