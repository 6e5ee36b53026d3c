"""Markov chains on p(b, θ | g), many at once. They see the image and the task, nothing else.

g is the data, b the background and θ the signal's parameters. In shapes, N counts images and C
chains. To follow a run, read sampler.py, rounds.py, schedules.py, ladder.py and walk.py, and then
one walk, such as lumps/walk.py. Chains are "blind" unless they start at the truth (truth.py).
"""
