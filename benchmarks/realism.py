"""The realism check of the example's generator: against the images that it learned, and its own."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from skimage import data, util

import eroc_lightning as eroc
from eroc_lightning.studies.realism import realism
from eroc_lightning.studies.verdict import unrealistic

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import generator

TRIALS = 40
SYSTEM = eroc.System((32, 32), 40, 0.5)
SIGNAL = eroc.GaussianSignal(6, 3, eroc.Uniform(8, 24))


def check(decoder: generator.Decoder, reference: np.ndarray, seed: int) -> dict:
    background = eroc.GeneratorBackground(decoder, generator.LATENTS, reference)
    task = eroc.SimulatedTask(SYSTEM, SIGNAL, background, eroc.GaussianNoise(320))
    return realism(eroc.Lab(task, eroc.L1Utility(), seed), 0.9)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    green = 40.0 * data.retina()[256:1152, 256:1152, 1]
    stacks = {
        "retina": util.view_as_blocks(green, (64, 64)).reshape(-1, 64, 64),
        "lumps": eroc.LumpyBackground(5, 10, 4).sample(2000, SYSTEM, rng).numpy(),
    }
    for name, stack in stacks.items():
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := f"{folder}/stack.npy", stack)
            decoder = generator.train(path, 2000)
        found = check(decoder, stack, 0)
        print(name, found["area"], *unrealistic(found) or ["passed"])
        own = eroc.GeneratorBackground(decoder, generator.LATENTS)
        sizes = np.resize([20, 100, 500, 2000], TRIALS)
        passed = [
            check(decoder, own.sample(n, SYSTEM, rng).numpy(), i)["passed"]
            for i, n in enumerate(sizes)
        ]
        print(f"Against 20 to 2000 of its own images, it passed {sum(passed)} of {TRIALS} times.")
