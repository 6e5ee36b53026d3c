"""Everything that happens between mini-batches: progress, validation, checkpoints, signals."""

import copy
import math
import signal
import threading
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor

from eroc_lightning.analysis.areas import area, curve, ideal_rating
from eroc_lightning.errors import InputError
from eroc_lightning.learning.checkpoints import Checkpoint, save_checkpoint
from eroc_lightning.learning.modules import Learner, Losses, Prediction
from eroc_lightning.learning.networks import detection_loss
from eroc_lightning.learning.optimizers import Average
from eroc_lightning.progress import progress
from eroc_lightning.tasks.cases import Cases

_LEAST_GAIN = 1e-3  # in nats
_CLEARLY_WORSE = 0.01  # in nats
_READ_LOSSES_EVERY = 10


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
    samples = torch.cat([cases.images[:4], cases.images[-4:]])
    slices = samples.view(len(samples), -1, *samples.shape[-2:])
    samples = slices[:, slices.shape[1] // 2, None]  # of a volume, the middle one
    samples = (samples - samples.min()) / (samples.max() - samples.min() + 1e-30)
    writer.add_images("validation/four_absent_four_present", samples, learner.done)


class Monitor(Callback):
    """Keeps `checkpoint` up to date, in memory and at `path`.

    Lightning's ModelCheckpoint counts each optimizer's steps. This counts mini-batches, so that a
    resumed run validates and saves where an unbroken one does.
    SIGINT and SIGTERM wait for the batch's end.
    """

    def __init__(self, checkpoint: Checkpoint, path: Path, validation: Cases) -> None:
        self.checkpoint, self.path, self.validation = checkpoint, path, validation
        self.recent: list[Losses] = []
        self.received: int | None = None
        self.bar: Any = None
        self.average: Average | None = None
        main = threading.current_thread() is threading.main_thread()
        # A handler installed from C reads as None and cannot be put back, so SIGINT's stays in
        # place. Lightning displaces SIGTERM's whatever it is, which then gets the default.
        found = {
            signal.SIGINT: signal.getsignal(signal.SIGINT),
            signal.SIGTERM: signal.getsignal(signal.SIGTERM) or signal.SIG_DFL,
        }
        self.handlers = {s: handler for s, handler in found.items() if main and handler is not None}

    def on_train_start(self, trainer: Trainer, learner: Learner) -> None:  # type: ignore[override]
        if trainer.world_size != learner.settings.processes:
            raise InputError(
                f"trainer.devices and num_nodes ask for {learner.settings.processes} process(es), "
                f"but the launcher started {trainer.world_size}; make the two agree"
            )
        for number in self.handlers:
            signal.signal(number, lambda received, _: setattr(self, "received", received))
        self.clock = time.perf_counter()
        self.bar = progress(
            f"training {self.checkpoint['kind']}",
            total=learner.settings.steps,
            initial=learner.done,
            disable=not trainer.is_global_zero,
        )
        if not learner.network.plain_training:
            self.average = Average(learner.network, self.checkpoint.get("average"))
        if learner.done == 0 and (learner.settings.keep_best or self.average):
            self._validate(trainer, learner)
            self.bar.unpause()  # or the first forecasts would take this for a mini-batch

    def on_train_batch_end(  # type: ignore[override]
        self, trainer: Trainer, learner: Learner, losses: Losses, batch: Any, index: int
    ) -> None:
        self.recent.append(losses)
        self.bar.update()
        done, settings = learner.done, learner.settings
        last = done == settings.steps
        interrupted = trainer.strategy.reduce_boolean_decision(bool(self.received), all=False)
        if self.average:
            self.average.update(done)
        validating = last or done % settings.validate_every == 0
        saving = last or interrupted or done % settings.checkpoint_every == 0
        if validating or saving or done % _READ_LOSSES_EVERY == 0:
            self._log_losses(trainer, learner)
        if validating:
            self._validate(trainer, learner)
        if validating and self.average and not last:
            stalled = has_stalled(self.checkpoint["history"], settings.patience)
            self.checkpoint["stalled"] = last = trainer.strategy.broadcast(stalled)
        if saving or last:
            self._save(trainer, learner, last)
        trainer.should_stop = last
        if interrupted:
            self._pass_on_signal(trainer)

    def close(self) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, handler)
        if self.bar is not None:
            self.bar.close()

    def _pass_on_signal(self, trainer: Trainer) -> None:
        """Stop, unless a job scheduler's own SIGTERM handler decides what happens next."""
        handler = self.handlers.get(signal.SIGTERM)
        if self.received == signal.SIGTERM and callable(handler):
            self.received = None
            handler(signal.SIGTERM, None)
        else:
            self.received = self.received or signal.SIGINT
            trainer.should_stop = True

    def _log_losses(self, trainer: Trainer, learner: Learner) -> None:
        means = {n: torch.stack([r[n] for r in self.recent]).mean().item() for n in self.recent[0]}
        self.recent.clear()
        self._require_finite(means, learner)
        for logger in trainer.loggers:
            logger.log_metrics({f"train/{n}_loss": v for n, v in means.items()}, learner.done)

    def _require_finite(self, values: dict[str, float], learner: Learner) -> None:
        for name, value in values.items():
            if not math.isfinite(value):
                raise InputError(
                    f"the {name.removesuffix('_loss')} loss became NaN or infinite by mini-batch "
                    f"{learner.done}; lower training.learning_rate, or check that the utility "
                    "and its gradient are finite"
                )

    def _validate(self, trainer: Trainer, learner: Learner) -> None:
        with self.average.applied() if self.average else nullcontext():
            metrics, log_lambda, estimate = validate(learner, self.validation)
            weights = copy.deepcopy(learner.network.state_dict())
        self._require_finite(metrics, learner)
        self.checkpoint["history"].append({"step": learner.done, **metrics})
        aeroc = metrics.get("posterior_aeroc", metrics["aeroc"])
        self.bar.set_postfix_str(f"validation AEROC {aeroc:.3f}", refresh=False)
        loss, best = self._latest_loss(), self.checkpoint.get("best", {"loss": math.inf})
        if (learner.settings.keep_best or self.average) and loss < best["loss"]:
            self.checkpoint["best"] = {"loss": loss, "state_dict": weights}
        if trainer.is_global_zero and trainer.logger:
            trainer.logger.log_metrics(
                {f"validation/{n}": v for n, v in metrics.items()}, learner.done
            )
            log_figures(learner, self.validation, log_lambda, estimate)

    def _latest_loss(self) -> float:
        latest = self.checkpoint["history"][-1]
        own = self.average and "posterior_loss" in latest
        return latest["posterior_loss" if own else "detection_loss"]

    def _settle(self, learner: Learner) -> None:
        """End on the average, unless the best weights are wanted or training has passed them."""
        best = self.checkpoint.pop("best", None)
        self.checkpoint.pop("average", None)
        wanted = learner.settings.keep_best or self.checkpoint.get("stalled")
        if best and (wanted or self._latest_loss() > best["loss"] + _CLEARLY_WORSE):
            learner.network.load_state_dict(best["state_dict"])
        elif self.average:
            self.average.apply()

    def _save(self, trainer: Trainer, learner: Learner, last: bool) -> None:
        now = time.perf_counter()
        self.checkpoint["seconds"] += now - self.clock
        self.clock = now
        if self.average:
            self.checkpoint["average"] = self.average.means
        if last:
            self._settle(learner)
        self.checkpoint.update(
            state_dict=learner.network.state_dict(),
            optimizer_states=[] if last else [o.state_dict() for o in trainer.optimizers],
            steps_done=learner.done,
            finished=last,
        )
        if trainer.is_global_zero:
            save_checkpoint(self.checkpoint, self.path)
        trainer.strategy.barrier()
