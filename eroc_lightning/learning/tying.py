"""Weights that are tied so that flipping the image flips the network's output."""

import torch
from torch import Tensor, nn

from eroc_lightning.learning.front import SAMPLES_PER_PATCH
from eroc_lightning.learning.layers import Conv, Head
from eroc_lightning.tasks.symmetry import Symmetry


def _on_square(flip: Symmetry, side: int, count: int = 1) -> Tensor:
    """How a flip permutes the samples of `count` squares."""
    return flip.apply(torch.arange(count * side**2).view(count, side, side)).flatten()


def _on_channels(flip: Symmetry, flips: list[Symmetry], count: int) -> Tensor:
    """Channels come in sets, with one for each flip. Any that are left over stay in place."""
    after = [flips.index(Symmetry(*(a ^ b for a, b in zip(flip, f, strict=True)))) for f in flips]
    whole = count - count % len(flips)
    sets = torch.arange(whole).view(-1, len(flips))[:, after]
    return torch.cat([sets.flatten(), torch.arange(whole, count)])


def _permutations(
    trunk: nn.Sequential, head: Head, flip: Symmetry, flips: list[Symmetry]
) -> dict[Tensor, list[Tensor]]:
    """For each parameter, how the flip permutes each of its axes."""

    def channels(count: int) -> Tensor:
        return _on_channels(flip, flips, count)

    def patches(count: int) -> Tensor:
        return _on_square(flip, SAMPLES_PER_PATCH, count // SAMPLES_PER_PATCH**2)

    outputs, inputs = patches(head.linear.out_channels), channels(head.linear.in_channels)
    found: dict = {head.linear.weight: [outputs, inputs], head.linear.bias: [outputs]}
    for conv in (module for module in trunk.modules() if isinstance(module, Conv)):
        outputs, count = channels(len(conv.matrix)), conv.matrix.shape[1] // conv.size**2
        inputs = patches(count) if conv is trunk[0] else channels(count)
        found[conv.matrix] = [outputs, _on_square(flip, conv.size), inputs]
        found[conv.bias] = [outputs]
    return found


class Ties(nn.Module):
    """Starts the weights that `flips` (a group) map onto one another equal, and keeps them so.

    Each image then trains the network as all its flips would. `leader` gives, for each weight
    in turn, the first of those that it is tied to.
    """

    leader: Tensor

    def __init__(self, trunk: nn.Sequential, head: Head, flips: list[Symmetry]) -> None:
        super().__init__()
        by_flip = [_permutations(trunk, head, flip, flips) for flip in flips]
        self.weights, self.order = list(by_flip[0]), len(flips)
        self.sizes, leaders = [weight.numel() for weight in self.weights], []
        for weight, own in zip(
            self.weights, torch.arange(sum(self.sizes)).split(self.sizes), strict=True
        ):
            own = own.view([len(axis) for axis in by_flip[0][weight]])
            images = [own[torch.meshgrid(*axes[weight], indexing="ij")] for axes in by_flip]
            leaders.append(torch.stack(images).amin(0).flatten())
        self.register_buffer("leader", torch.cat(leaders), persistent=False)
        self._set([weight.data for weight in self.weights], pooled=False)

    def _set(self, tensors: list[Tensor], pooled: bool) -> None:
        flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
        if pooled:
            flat = torch.zeros_like(flat).index_add_(0, self.leader, flat, alpha=1 / self.order)
        parts = flat.index_select(0, self.leader).split(self.sizes)
        torch._foreach_copy_(tensors, [p.view_as(t) for p, t in zip(parts, tensors, strict=True)])

    def pool_gradients(self) -> None:
        if self.order > 1:
            self._set([w.grad for w in self.weights if w.grad is not None], pooled=True)
