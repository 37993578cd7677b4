"""What a Greek's name means, and the methods that estimate it."""
