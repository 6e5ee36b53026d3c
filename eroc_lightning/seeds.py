"""Named random streams."""

import zlib

import numpy as np


def stream(seed: int, *path: str | int) -> np.random.Generator:
    """The generator at `path` under `seed`, such as (seed, "train", rank, batch).

    Paths give independent 128-bit states, so training, validation and test draws cannot
    coincide. (Torch's CPU generator keeps 32 bits of its seed, which is too few for that.)
    """
    key = [zlib.crc32(part.encode()) if isinstance(part, str) else part for part in path]
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
