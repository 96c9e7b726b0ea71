"""What a set of measurements can see, what it cannot afford to lose, and what to add."""
