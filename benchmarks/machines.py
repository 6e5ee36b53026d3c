"""How the code behaves on ordinary machines, as ratios. Name parts to run only those.

Arguments with an = are settings for the runs of `sharing`, as in trainer.max_steps=300.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import eroc_lightning as eroc

AVX2 = {"ATEN_CPU_CAPABILITY": "avx2", "ONEDNN_MAX_CPU_ISA": "AVX2"}
SETTINGS = [argument for argument in sys.argv[1:] if "=" in argument]


def optimizer(folder: Path) -> None:
    """The default networks' step, with the processor limited to AVX2."""
    if not AVX2.items() <= os.environ.items():  # the libraries read these as they load
        subprocess.run([sys.executable, __file__, "optimizer"], env=os.environ | AVX2, check=True)
        return
    from eroc_lightning.learning.checkpoints import build_network, new_checkpoint
    from eroc_lightning.learning.optimizers import MuonAndAdam
    from eroc_lightning.seeds import stream

    lab = eroc.load_lab("task=lumpy", "utility=l1", "trainer.accelerator=cpu")
    task, size = lab.task, lab.training.batch_size
    network = build_network(new_checkpoint("posterior", task, lab.utility, lab.architecture), task)
    network.calibrate(task, 0)
    muon = MuonAndAdam(list(network.parameters()), lab.training.learning_rate)
    passes, steps = [], []
    for index in range(40):
        cases = task.draw(size, size, stream(index), "train")
        network.zero_grad()
        start = time.perf_counter()
        network.detection_losses(cases)["objective"].backward()
        middle = time.perf_counter()
        muon.step()
        passes.append(middle - start)
        steps.append(time.perf_counter() - middle)
    step, both = statistics.median(steps), statistics.median(passes)
    print(
        f"AVX2: the optimizers take {1e3 * step:.1f} ms, {step / both:.2f} of the forward and "
        f"backward pass ({1e3 * both:.0f} ms)"
    )


def at_once(folders: list[Path], *settings: str) -> float:
    """The seconds until the last of these runs has ended."""
    line = [sys.executable, "-m", "eroc_lightning", "task=lumpy", "utility=l1", *settings]
    start = time.perf_counter()
    runs = [
        subprocess.Popen([*line, f"hydra.run.dir={folder}"], stdout=subprocess.DEVNULL)
        for folder in folders
    ]
    if any([run.wait() for run in runs]):  # noqa: C419  (wait for all of them)
        raise SystemExit(f"{line} failed")
    return time.perf_counter() - start


def sharing(folder: Path) -> None:
    one = at_once([folder / "alone"], *SETTINGS)
    two = at_once([folder / "first", folder / "second"], *SETTINGS)
    print(f"two runs at once: {two:.0f} s, {two / one:.2f} times one run ({one:.0f} s)")


def dicom(folder: Path) -> None:
    """2000 slices of 512 × 512 pixels (1 GB), with the header of pydicom's sample CT image."""
    import pydicom.examples

    data = pydicom.examples.ct
    data.set_pixel_data(np.zeros((512, 512), np.int16), "MONOCHROME2", 16)
    for index in range(2000):
        data.SOPInstanceUID, data.InstanceNumber = pydicom.uid.generate_uid(), index + 1
        data.ImagePositionPatient = [0, 0, index]
        data.save_as(folder / f"IM{index}")
    start = time.perf_counter()
    stack = eroc.open_stack(folder)
    opened = time.perf_counter()
    for index in range(len(stack)):
        stack[index]
    read = time.perf_counter() - opened
    print(
        f"2000 DICOM slices open in {opened - start:.1f} s, {(opened - start) / read:.1f} times "
        f"the time to read their pixels afterwards ({read:.1f} s)"
    )


if __name__ == "__main__":
    named = set(sys.argv[1:]) - set(SETTINGS)
    for part in (optimizer, sharing, dicom):
        if part.__name__ in (named or [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
