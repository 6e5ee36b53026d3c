"""Chooses the chains that suit a task, by what its parts offer."""

from eroc_lightning.errors import InputError
from eroc_lightning.mcmc.lumps.counts import Direct, PoissonNodes
from eroc_lightning.mcmc.lumps.features import Features, separable_basis
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.pairs import Pairs
from eroc_lightning.mcmc.lumps.target import Target
from eroc_lightning.offers import offered
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.simulated import SimulatedTask

_MOST_FUNCTIONS_IN_WHITE_NOISE = 1000  # beyond this, overlaps in pairs are cheaper


def method_for(task: Task, kind: str) -> str:
    """ "exact", "fast", "latent" or "plain". Raises InputError if no chain applies."""
    offers = (
        {n: task.offer(n) for n in ("gaussian", "lumps", "latent")}
        if isinstance(task, SimulatedTask)
        else {}
    )
    if not isinstance(task, SimulatedTask) or not any(offers.values()):
        raise InputError(
            "needs a known or lumpy background, a Gaussian one or a generator, whose density it "
            "can follow"
        )
    known = offers["gaussian"] and offers["gaussian"][1] is None
    if kind == "plain":
        if not (known or offers["lumps"]):
            raise InputError(
                "cannot use sampler.kind=plain, which needs a known or lumpy background"
            )
        return "plain"
    if offers["gaussian"]:
        if not (known or task.acquisition.gaussian):
            raise InputError("needs Gaussian noise on a Gaussian background (ceiling does not)")
        return "exact"
    return "fast" if offers["lumps"] else "latent"


def lump_target(task: SimulatedTask, lattice: Lattice) -> Target:
    acquisition = task.acquisition
    if not acquisition.gaussian:
        smooth = offered(task.noise, "as_poisson", "apply") and len(acquisition.shape) == 2
        return (PoissonNodes if smooth else Direct)(task, lattice)
    if acquisition.plain:
        (rows, _), (columns, _) = separable_basis(lattice, acquisition)
        if len(rows) * len(columns) > _MOST_FUNCTIONS_IN_WHITE_NOISE:
            return Pairs(task, lattice)
    return Features(task, lattice)
