"""Seconds for the chains, the bracket and the training of the README's study, on each device.

python benchmarks/devices.py [SETTING ...]
"""

import sys

import torch

import eroc_lightning as eroc


def seconds(accelerator: str) -> dict[str, float]:
    settings = "task=lumpy", "utility=l1", f"trainer.accelerator={accelerator}", *sys.argv[1:]
    lab = eroc.load_lab(*settings)
    observers = {"mcmc": eroc.Mcmc, "sub_ideal": eroc.SubIdeal}
    bracket = eroc.Bracket(**lab.settings["bracket"])
    found = eroc.Study(lab, observers, lab.settings["test_size"], bracket=bracket).run(report=False)
    taken = {
        "chains": found["observers"]["mcmc"]["seconds"],
        "bracket": found["bracket"]["seconds"],
        "training": lab.checkpoints["multitask"]["seconds"],
    }
    print(found["device"], *(f"{name} {value:.1f} s;" for name, value in taken.items()))
    return taken


if __name__ == "__main__":
    cpu = seconds("cpu")
    if torch.cuda.is_available():
        gpu = seconds("gpu")
        print(
            "Times as fast on the GPU:", *(f"{name} {cpu[name] / gpu[name]:.1f};" for name in cpu)
        )
    else:
        print("torch finds no GPU to compare with.")
