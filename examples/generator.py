"""Trains a small generator on your backgrounds, so that `mcmc` can give a bound on its images.

    python generator.py backgrounds.npy

It is a variational autoencoder on random crops, and saves its decoder as decoder.pt. That bound
is the model's, not your images'; task.background.reference=backgrounds.npy shows how they differ.
"""

import argparse

import numpy as np
import torch
from torch import Tensor, nn

import eroc_lightning as eroc

SIDE, LATENTS = 32, 32


class Decoder(nn.Module):
    """Latents (N, 32) → images (N, 32, 32). Smooth activations suit the chains' gradient steps."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            *(nn.Linear(LATENTS, 16 * 8 * 8), nn.SiLU(), nn.Unflatten(1, (16, 8, 8))),
            *(nn.ConvTranspose2d(16, 8, 4, 2, 1), nn.SiLU(), nn.ConvTranspose2d(8, 1, 4, 2, 1)),
        )
        self.mean, self.std = nn.Buffer(torch.zeros(())), nn.Buffer(torch.ones(()))

    def forward(self, latents: Tensor) -> Tensor:
        return self.mean + self.std * self.layers(latents)[:, 0]


def train(stack: str, steps: int, tolerance: float = 0.2) -> Decoder:
    """`tolerance` is the error that the decoder may leave, over the images' standard deviation."""
    torch.manual_seed(0)
    rng, system = np.random.default_rng(0), eroc.System((SIDE, SIDE))
    backgrounds = eroc.StoredBackground(eroc.open_stack(stack))
    backgrounds.check(system)
    decoder = Decoder()
    decoder.std, decoder.mean = torch.std_mean(backgrounds.sample(1000, system, rng))
    encoder = nn.Sequential(
        nn.Flatten(), nn.Linear(SIDE**2, 256), nn.SiLU(), nn.Linear(256, 2 * LATENTS)
    )
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 2e-3)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=steps)
    for _ in range(steps):
        crops = backgrounds.sample(64, system, rng)
        centre, log_spread = encoder((crops - decoder.mean) / decoder.std).chunk(2, 1)
        log_spread = log_spread.clamp(-8, 2)  # beyond these, its gradient can overflow
        spread = log_spread.exp()
        error = (decoder(centre + spread * torch.randn_like(spread)) - crops) / decoder.std
        divergence = ((centre**2 + spread**2) / 2 - log_spread).sum()
        optimizer.zero_grad()
        (error.square().sum() / (2 * tolerance**2) + divergence).backward()
        optimizer.step()
        schedule.step()
    if not all(weight.isfinite().all() for weight in decoder.state_dict().values()):
        raise SystemExit("Training gave NaN or infinite weights; check that the images vary.")
    print(f"The decoder misses the crops by {error.std():.0%} of their standard deviation.")
    return decoder


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stack")
    parser.add_argument("--steps", type=int, default=2000)
    options = parser.parse_args()
    torch.save(train(options.stack, options.steps).state_dict(), "decoder.pt")
