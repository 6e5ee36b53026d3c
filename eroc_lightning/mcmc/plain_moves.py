"""Reversible-jump proposals on a set of lumps, for C chains at once.

A proposal is a pure function of the state and of random numbers drawn beforehand. It never
branches on a value, so it runs on any device and compiles to a few fused loops.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

KINDS = ("shift", "birth", "death", "pair_shift", "split", "merge")
UNIFORMS, NORMALS = 4, 4
_JUMP_SHARE = {"birth": 0.12, "split": 0.3}


class Lumps(NamedTuple):
    """Centres `x` and `y` (slots, C), of which the first `number` (C) are in use."""

    x: Tensor
    y: Tensor
    number: Tensor

    @property
    def slots(self) -> Tensor:
        return torch.arange(len(self.x), dtype=self.x.dtype, device=self.x.device)[:, None]

    @property
    def alive(self) -> Tensor:
        return self.slots < self.number

    def at(self, slot: Tensor) -> tuple[Tensor, Tensor]:
        index = slot.clamp(0, len(self.x) - 1).long()[None]
        return self.x.gather(0, index)[0], self.y.gather(0, index)[0]

    def select(self, chains: Tensor | slice) -> "Lumps":
        return Lumps(self.x[:, chains], self.y[:, chains], self.number[chains])


class Field(NamedTuple):
    """The prior and the proposal scales. Tensors, so that one compilation serves every task."""

    size_x: Tensor
    size_y: Tensor
    mean_count: Tensor
    lump_width: Tensor

    def holds(self, x: Tensor, y: Tensor) -> Tensor:
        return (x >= 0) & (x <= self.size_x) & (y >= 0) & (y <= self.size_y)


class Point(NamedTuple):
    """A lump that is added (sign 1), removed (−1) or ignored (0): (C) each."""

    x: Tensor
    y: Tensor
    sign: Tensor


class Move(NamedTuple):
    """A proposal. `log_odds` (C) is the prior ratio times q(back) / q(forth).

    `points` are the change to the image, and `writes` the (slot, x, y) that record it.
    """

    kind: Tensor
    log_odds: Tensor
    points: tuple[Point, ...]
    writes: tuple[tuple[Tensor, Tensor, Tensor], ...]
    growth: Tensor

    def apply(self, lumps: Lumps, accept: Tensor) -> Lumps:
        x, y = lumps.x, lumps.y
        for slot, new_x, new_y in self.writes:
            here = lumps.slots == slot.where(accept, -1)
            x, y = new_x.where(here, x), new_y.where(here, y)
        return Lumps(x, y, lumps.number + self.growth * accept)


def _choose(uniform: Tensor, share: float) -> tuple[Tensor, Tensor, Tensor]:
    """Grow or shrink with equal chances; else shift, by 0.7 to 5 times the base step."""
    grow, shrink = uniform < share, (uniform >= share) & (uniform < 2 * share)
    return grow, shrink, 0.7 * (2 * (uniform - 2 * share) / (1 - 2 * share)).exp()


def move_one(lumps: Lumps, field: Field, step: Tensor, uniform: Tensor, normal: Tensor) -> Move:
    """Shift a lump by a Gaussian walk, add one anywhere (odds N̄ / (n + 1)), or remove one."""
    n = lumps.number
    birth, death, reach = _choose(uniform[1], _JUMP_SHARE["birth"])
    slot = (uniform[2] * n).floor()
    (old_x, old_y), (last_x, last_y) = lumps.at(slot), lumps.at(n - 1)
    x = torch.where(birth, uniform[2] * field.size_x, old_x + reach * step * normal[0])
    y = torch.where(birth, uniform[3] * field.size_y, old_y + reach * step * normal[1])
    growth = birth.to(n.dtype) - death.to(n.dtype)
    possible = (birth & (n < len(lumps.x))) | (~birth & (n > 0) & (death | field.holds(x, y)))
    log_odds = growth * (field.mean_count / (n + birth).clamp(min=1)).log()
    return Move(
        kind=birth + 2 * death.to(n.dtype),
        log_odds=log_odds.where(possible, -math.inf),
        points=(Point(old_x, old_y, -(~birth).to(n.dtype)), Point(x, y, (~death).to(n.dtype))),
        writes=((n.where(birth, slot), last_x.where(death, x), last_y.where(death, y)),),
        growth=growth,
    )


def move_two(lumps: Lumps, field: Field, step: Tensor, uniform: Tensor, normal: Tensor) -> Move:
    """Shift two lumps in opposite directions, split one in two, or merge two.

    A split takes c to c + δ ± u with Gaussian δ and u, and a merge puts one lump at the pair's
    midpoint + δ. The density of δ cancels, which leaves the odds 4·N̄ / (area·(n + 1)·q(u)).
    """
    n, width = lumps.number, field.lump_width
    split, merge, reach = _choose(uniform[1], _JUMP_SHARE["split"])
    first, second = (uniform[2] * n).floor(), (uniform[3] * (n - 1)).floor()
    second = second + (second >= first)
    a, b, last = lumps.at(first), lumps.at(second), lumps.at(n - 1)
    new_a, new_b, squared = [], [], torch.zeros_like(n)
    for axis in range(2):
        delta, u = 0.5 * width * normal[axis], 0.6 * width * normal[2 + axis]
        walk = reach * step * normal[axis]
        joined = torch.where(merge, (a[axis] + b[axis]) / 2 + delta, a[axis] + walk)
        new_a.append(torch.where(split, a[axis] + delta + u, joined))
        new_b.append(torch.where(split, a[axis] + delta - u, b[axis] - walk))
        squared = squared + u.where(split, (a[axis] - b[axis]) / 2).square()
    variance = (0.6 * width) ** 2
    density = field.mean_count / (field.size_x * field.size_y)
    log_split = (8 * math.pi * variance * density / (n + split).clamp(min=1)).log()
    growth = split.to(n.dtype) - merge.to(n.dtype)
    possible = (split & (n > 0) & (n < len(lumps.x))) | (~split & (n > 1))
    possible = possible & field.holds(*new_a) & (merge | field.holds(*new_b))
    one = torch.ones_like(n)
    # A merged lump takes the lower slot, and the last lump fills the higher one.
    slot_a = first.minimum(second).where(merge, first)
    slot_b = n.where(split, first.maximum(second).where(merge, second))
    return Move(
        kind=3 + split + 2 * merge.to(n.dtype),
        log_odds=(growth * (log_split + squared / (2 * variance))).where(possible, -math.inf),
        points=(
            Point(*a, -one),
            Point(*b, -one * ~split),
            Point(new_a[0], new_a[1], one),
            Point(new_b[0], new_b[1], one * ~merge),
        ),
        writes=(
            (slot_a, new_a[0], new_a[1]),
            (slot_b, last[0].where(merge, new_b[0]), last[1].where(merge, new_b[1])),
        ),
        growth=growth,
    )


def tally(kind: Tensor, accept: Tensor) -> Tensor:
    """Accepted and proposed moves of each kind: (C), (C) → (2, kinds)."""
    proposed = kind == torch.arange(len(KINDS), device=kind.device)[:, None]
    return torch.stack([(proposed & (accept > 0)).sum(1), proposed.sum(1)])
