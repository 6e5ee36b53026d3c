"""Backgrounds from the user's generative network."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eroc_lightning.devices import moved
from eroc_lightning.errors import InputError, SettingError, require_count
from eroc_lightning.identity import describe
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.backgrounds import Background
from eroc_lightning.objects.crops import StoredBackground

MAX_LATENTS = 1024
_BATCH = 256


class LatentMap:
    """b = module(z), from latents (N, size) to images (N, H, W), on the latents' device."""

    def __init__(self, module: nn.Module, size: int) -> None:
        self.size, self._given, self._copies = size, module, dict[torch.device, nn.Module]()

    def __call__(self, latents: Tensor) -> Tensor:
        if latents.device not in self._copies:
            module = moved(self._given, latents.device).float()
            self._copies[latents.device] = module.eval().requires_grad_(False)
        images = self._copies[latents.device](latents)
        return images.squeeze(1) if images.ndim > 3 else images


def normal_latents(count: int, size: int, rng: np.random.Generator) -> Tensor:
    return torch.from_numpy(rng.standard_normal((count, size), dtype=np.float32))


@torch.no_grad()
def in_batches(generate: Callable[[Tensor], Tensor], latents: Tensor) -> Tensor:
    return torch.cat([generate(block) for block in latents.split(_BATCH)])


class GeneratorBackground(Background):
    """Backgrounds made by a generative network. A bound is then that of the network's images.

    Args:
        generator: A differentiable torch module that maps standard normal numbers (N, latents) to
            images (N, H, W) or (N, 1, H, W).
        latents: How many numbers make one image; at most 1024.
        reference: Real backgrounds (N, H′, W′) in the generator's units, which a study compares
            with the generator's. Larger ones are cropped at random. To name their patients or
            their tissue, give a `StoredBackground`.
    """

    reference: StoredBackground | None = None

    def __init__(self, generator: nn.Module, latents: int, reference: Any = None) -> None:
        require_count(1, latents=latents)
        if not isinstance(generator, nn.Module):
            raise SettingError("generator", f"is {generator!r}; give a torch module")
        if latents > MAX_LATENTS:
            raise SettingError("latents", f"is {latents}; the limit is {MAX_LATENTS}")
        self.generator, self.latents, self._map = generator, latents, LatentMap(generator, latents)
        if reference is not None:
            self.reference = stored_reference(reference)
        self.notes = [
            "The results, and any bound, are those of the generator's images, not of the real ones "
            "that it learned from."
        ]

    def identity(self) -> dict[str, Any]:
        return {"generator": describe(self.generator), "latents": self.latents}

    def check(self, system: System) -> None:
        latents = torch.linspace(-1, 1, 2 * self.latents).view(2, -1).requires_grad_()
        try:
            with torch.enable_grad():
                images = self._map(latents)
                torch.autograd.grad(images.sum(), latents)
            alone = self._map(latents[:1].detach())
        except Exception as error:
            raise InputError(
                f"task.background.generator failed on latents (2, {self.latents}), or has no "
                f"gradient ({type(error).__name__}: {error}); check task.background.latents"
            ) from None
        if images.shape[1:] != system.shape:
            raise InputError(
                f"task.background.generator gives images {tuple(images.shape[1:])}, but "
                f"task.system.shape is {system.shape}"
            )
        if not images.isfinite().all():
            raise InputError(
                "task.background.generator gives NaN or infinite pixels; check its weights"
            )
        if (alone[0] - images[0]).abs().max() > 1e-3 * images.std():
            raise InputError(
                "task.background.generator is random beyond its latents, or mixes a batch; make "
                "each image a function of its own latents"
            )
        if self.reference:
            try:
                self.reference.check(system)
            except InputError as error:
                raise InputError(f"task.background.reference does not fit: {error}") from None

    def sample(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        return in_batches(self._map, normal_latents(count, self.latents, rng))

    def as_latent(self, system: System) -> LatentMap:
        return self._map

    def as_reference(self, system: System) -> StoredBackground | None:
        return self.reference

    def __str__(self) -> str:
        return f"a generator's backgrounds ({self.latents} latents)"


def stored_reference(images: Any, groups: Any = None) -> StoredBackground:
    if isinstance(images, StoredBackground):
        return images
    if len(getattr(images, "shape", ())) not in (3, 4):
        raise SettingError("reference", "must be a stack of images (N, H, W), or of volumes")
    try:
        return StoredBackground(images, groups=groups)
    except SettingError as error:
        if error.name != "images":
            raise
        raise SettingError("reference", "holds under three images or patients; give more") from None
