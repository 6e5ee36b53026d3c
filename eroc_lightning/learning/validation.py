"""A network's score on validation images, and its pictures in TensorBoard."""

from typing import Any

import torch
from matplotlib.figure import Figure
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor

from eroc_lightning.analysis.areas import area, curve, ideal_rating
from eroc_lightning.learning.modules import Learner, Prediction
from eroc_lightning.learning.networks import detection_loss
from eroc_lightning.tasks.cases import Cases

_LEAST_GAIN = 1e-3  # in nats


def has_stalled(history: list[dict[str, float]], patience: int | None) -> bool:
    """Whether the posterior's loss has not fallen lately.

    That is for `patience` validations, and for the last two thirds of the training so far: a
    gain takes ever longer to stand out from the noise of validation. A loss that rose from a
    good start and is still coming down has not stalled.
    """
    if patience is None or "posterior_loss" not in history[-1]:
        return False
    losses = [entry["posterior_loss"] for entry in history]
    early = sum(3 * entry["step"] <= history[-1]["step"] for entry in history[:-patience])
    if early == 0 or losses[-1] < min(losses[early:-1], default=0) - _LEAST_GAIN:
        return False
    return min(losses[early:]) > min(losses[:early]) - _LEAST_GAIN


@torch.no_grad()
def validate(learner: Learner, cases: Cases) -> tuple[dict[str, float], Tensor, Tensor]:
    """The losses, the AUC and the AEROC of ranking by Λ; then log Λ (N) and θ̂ (N, D).

    A posterior network also gets its own loss, and the AEROC of ranking by Λ·U.
    """
    blocks = cases.split(learner.network.micro_batch or 128)
    predict = torch.no_grad()(learner.predict)  # each thread has its own mode
    outputs = learner.lanes.map(lambda b: predict(move_data_to_device(b, learner.device)), blocks)
    joined = (torch.cat(p).cpu() for p in zip(*outputs, strict=True) if p[0] is not None)
    log_lambda, estimate, expected, cross_entropy = Prediction(*joined)
    utility = learner.utility(estimate, cases.theta).numpy()
    rating, present = log_lambda.numpy(), cases.present.numpy()
    classes = (detection_loss(log_lambda[c], cases.present[c]) for c in (present, ~present))
    metrics = {
        "detection_loss": sum(loss.item() for loss in classes) / 2,
        "estimation_loss": -learner.utility.surrogate(estimate, cases.theta)[present].mean().item(),
        "auc": area(rating, present),
        "aeroc": area(rating, present, utility),
    }
    if expected is not None and cross_entropy is not None:
        by_class = (cross_entropy[c].mean().item() for c in (present, ~present))
        rating = ideal_rating(log_lambda.double().numpy(), expected.double().numpy())
        metrics["posterior_loss"] = sum(by_class) / 2
        metrics["posterior_aeroc"] = area(rating, present, utility)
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
