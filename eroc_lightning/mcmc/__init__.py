"""Batched Markov chains on p(b, θ | g). They see the image and the task, nothing else."""
