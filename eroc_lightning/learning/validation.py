"""A network's score on validation images, and its pictures in TensorBoard."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from eroc_lightning.analysis.areas import area, curve
from eroc_lightning.learning.modules import Learner
from eroc_lightning.learning.networks import detection_loss
from eroc_lightning.tasks.cases import Cases


@torch.no_grad()
def validate(learner: Learner, cases: Cases) -> tuple[dict[str, float], Tensor, Tensor]:
    """Both losses, the AUC and the AEROC of ranking by Λ; then log Λ (N) and θ̂ (N, D)."""
    blocks = cases.images.split(learner.network.micro_batch or 128)
    outputs = [learner.predict(block.to(learner.device)) for block in blocks]
    log_lambda, estimate = (torch.cat(parts).cpu() for parts in zip(*outputs, strict=True))
    rating, present = log_lambda.numpy(), cases.present.numpy()
    classes = (detection_loss(log_lambda[c], cases.present[c]) for c in (present, ~present))
    metrics = {
        "detection_loss": sum(loss.item() for loss in classes) / 2,
        "estimation_loss": -learner.utility.surrogate(estimate, cases.theta)[present].mean().item(),
        "auc": area(rating, present),
        "aeroc": area(rating, present, learner.utility(estimate, cases.theta).numpy()),
    }
    return metrics, log_lambda, estimate


def log_figures(learner: Learner, cases: Cases, log_lambda: Tensor, estimate: Tensor) -> None:
    writer: Any = learner.logger.experiment  # type: ignore[union-attr]
    present, rating = cases.present.numpy(), log_lambda.numpy()
    utility = learner.utility(estimate, cases.theta).numpy()
    figure = Figure(figsize=(4, 3.5), layout="constrained")
    axes = figure.add_subplot(xlabel="False-positive fraction", ylabel="Expected utility")
    axes.plot(*curve(rating[~present], rating[present], utility[present])[1:])
    writer.add_figure("validation/eroc", figure, learner.done, close=False)
    samples = torch.cat([cases.images[:4], cases.images[-4:]])[:, None]
    samples = (samples - samples.min()) / (samples.max() - samples.min() + 1e-30)
    writer.add_images("validation/four_absent_four_present", samples, learner.done)
