"""Markov chains on p(b, θ | g), many at once. They see the image and the task, nothing else.

To follow a run, read sampler.py, rounds.py, schedules.py, ladder.py and walk.py, and then one walk,
such as lumps/walk.py. In shapes, N counts images and C chains.
"""
