"""What is imaged: signals with their priors, and backgrounds."""
