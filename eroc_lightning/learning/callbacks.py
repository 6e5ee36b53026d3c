"""What happens between mini-batches: one small callback for each job.

Those with a `record` keep their state in it. It is the part of a checkpoint that is ours.
"""

import copy
import io
import math
import signal
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from pytorch_lightning import Callback, Trainer, callbacks
from torch.optim.swa_utils import get_ema_multi_avg_fn

from eroc_lightning.errors import InputError
from eroc_lightning.learning.checkpoints import Checkpoint
from eroc_lightning.measurement.processing import Randomness
from eroc_lightning.progress import notify, progress
from eroc_lightning.seeds import stream

_WARM_UP_STEPS, _DECAY_SHARE = 30, 0.7
_REMEMBERED_SHARE = 0.05
_LEAST_GAIN, _CLEARLY_WORSE = 1e-3, 0.01  # in nats
_READ_LOSSES_EVERY = 100  # reading one waits for the device


@dataclass(eq=False)
class Seeding(Callback):
    """Seeds each mini-batch by its number, so that a resumed run's dropout is an unbroken one's."""

    randomness: Randomness
    seed: int

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        rng = stream(self.seed, "dropout", trainer.global_rank, trainer.global_step)
        self.randomness.seed(int(rng.integers(2**32)))


class Decay(Callback):
    """The learning rates warm up, hold, then fall linearly to 0."""

    rates: list[float] | None = None

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        groups = [group for each in trainer.optimizers for group in each.param_groups]
        if self.rates and any(g["lr"] != rate for g, rate in zip(groups, self.rates, strict=False)):
            raise InputError(
                "a callback or the optimizer changes the learning rate, and "
                "training.schedule=decay would undo that; set training.schedule=constant"
            )
        done = trainer.global_step
        share = min((done + 1) / _WARM_UP_STEPS, 1, (1 - done / trainer.max_steps) / _DECAY_SHARE)
        for group in groups:
            group["lr"] = group.setdefault("peak_lr", group["lr"]) * share
        self.rates = [group["lr"] for group in groups]


@dataclass(eq=False)
class Averaging(callbacks.Checkpoint):
    """Validates, and ends on, the mean of the weights over about the last twentieth of training.

    As a `Checkpoint` it runs after the user's ModelCheckpoint, which so saves what was validated.
    Lightning's WeightAveraging would copy the whole module, and with it the user's utility.
    """

    record: Checkpoint

    def on_fit_start(self, trainer: Trainer, learner: Any) -> None:
        self.weights = [weight.data for weight in learner.network.parameters()]
        pairs = zip(self.record.get("average", self.weights), self.weights, strict=True)
        self.means = self.record["average"] = [mean.to(like, copy=True) for mean, like in pairs]

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        decay = 1 - 1 / (1 + _REMEMBERED_SHARE * trainer.global_step)
        get_ema_multi_avg_fn(decay)(self.means, self.weights, None)

    def swap(self, *_: Any) -> None:
        own = torch._foreach_mul(self.weights, 1)  # a copy of them all, in one operation
        torch._foreach_copy_(self.weights, self.means)
        torch._foreach_copy_(self.means, own)

    on_validation_start = on_validation_end = on_train_epoch_end = swap  # type: ignore[assignment]


def has_stalled(history: list[dict[str, float]], loss: str, patience: int) -> bool:
    """Whether a loss has not fallen lately.

    That is for `patience` validations, and for the last two thirds of the training so far: a
    gain takes ever longer to stand out from the noise of validation. A loss that rose from a
    good start and is still coming down has not stalled.
    """
    losses = [entry[loss] for entry in history]
    early = sum(3 * entry["step"] <= history[-1]["step"] for entry in history[:-patience])
    if early == 0 or losses[-1] < min(losses[early:-1], default=0) - _LEAST_GAIN:
        return False
    return min(losses[early:]) > min(losses[:early]) - _LEAST_GAIN


@dataclass(eq=False)
class Selection(Callback):
    """Remembers the best weights by a validation `loss`, and stops once that has stalled.

    Training ends on those weights if it stalled, if the last are clearly worse, or if asked.
    """

    record: Checkpoint
    loss: str
    patience: int | None
    keep_best: bool

    def on_validation_batch_end(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        record, loss = self.record, self.record["history"][-1][self.loss]
        if loss < record.get("best", {"loss": math.inf})["loss"]:
            weights = copy.deepcopy(learner.network.state_dict())
            record["best"] = {"loss": loss, "state_dict": weights}
        if self.patience and 0 < trainer.global_step < trainer.max_steps:
            stalled = has_stalled(record["history"], self.loss, self.patience)
            record["stalled"] = trainer.strategy.broadcast(stalled)
            trainer.should_stop |= record["stalled"]

    def on_train_end(self, trainer: Trainer, learner: Any) -> None:
        best, last = self.record["best"], self.record["history"][-1][self.loss]
        if self.keep_best or self.record.get("stalled") or last > best["loss"] + _CLEARLY_WORSE:
            learner.network.load_state_dict(best["state_dict"])


@dataclass(eq=False)
class History(Callback):
    """Records each validation, and refuses a loss that is not finite before it can be saved."""

    record: Checkpoint
    checkpoint_every: int

    def on_train_batch_end(self, trainer: Trainer, learner: Any, losses: Any, *_: Any) -> None:
        done = trainer.global_step
        trainer.should_stop |= done == trainer.max_steps  # so that Lightning validates the last
        intervals = _READ_LOSSES_EVERY, self.checkpoint_every
        if trainer.should_stop or any(done % interval == 0 for interval in intervals):
            values = torch.stack(list(losses.values())).tolist()
            self._require_finite(dict(zip(losses, values, strict=True)), done)

    def on_validation_batch_end(self, trainer: Trainer, learner: Any, found: Any, *_: Any) -> None:
        self._require_finite(found["metrics"], trainer.global_step)
        self.record["history"].append({"step": trainer.global_step, **found["metrics"]})

    def _require_finite(self, values: dict[str, Any], done: int) -> None:
        for name in (name for name, value in values.items() if not math.isfinite(value)):
            raise InputError(
                f"the {name.removesuffix('_loss')} loss became NaN or infinite by mini-batch "
                f"{done}; lower training.learning_rate, or check that the utility and its gradient "
                "are finite"
            )


@dataclass(eq=False)
class Progress(Callback):
    """A bar with the time left and the latest validation AEROC."""

    label: str
    bar: Any = None

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        steps: Any = {"total": trainer.max_steps, "initial": trainer.global_step}
        self.bar = progress(self.label, **steps, disable=not trainer.is_global_zero)

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.update()

    def on_validation_batch_end(self, trainer: Trainer, learner: Any, found: Any, *_: Any) -> None:
        if self.bar is not None:
            aeroc = found["metrics"].get("posterior_aeroc", found["metrics"]["aeroc"])
            self.bar.set_postfix_str(f"validation AEROC {aeroc:.3f}", refresh=False)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = on_train_end  # type: ignore[assignment]


class Signalled(BaseException):
    """Ends training on a signal. Lightning would turn a KeyboardInterrupt into an exit."""


@dataclass(eq=False)
class Saving(callbacks.Checkpoint):
    """Adds the `record` to every checkpoint, and saves one at `path` `every` few mini-batches.

    It saves only once a mini-batch has had any validation that is due, so a resumed run goes on as
    an unbroken one does. SIGINT and SIGTERM wait for that moment too.
    """

    record: Checkpoint
    path: Path
    every: int
    received: int | None = None

    def __post_init__(self) -> None:
        main = threading.current_thread() is threading.main_thread()
        # A handler installed from C reads as None and cannot be put back, so SIGINT's stays in
        # place. Lightning displaces SIGTERM's whatever it is, which then gets the default.
        found = {
            signal.SIGINT: signal.getsignal(signal.SIGINT),
            signal.SIGTERM: signal.getsignal(signal.SIGTERM) or signal.SIG_DFL,
        }
        self.handlers = {s: handler for s, handler in found.items() if main and handler is not None}
        self.started = time.perf_counter() - self.record["seconds"]

    def on_train_start(self, *_: Any) -> None:
        for number in self.handlers:
            signal.signal(number, lambda received, _: setattr(self, "received", received))

    on_sanity_check_start = on_train_start  # type: ignore[assignment]

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step % trainer.val_check_batch:  # type: ignore[operator]
            self.on_validation_end(trainer)

    def on_validation_end(self, trainer: Trainer, *_: Any) -> None:
        ending = trainer.should_stop and trainer.global_step >= (trainer.min_steps or 0)
        if ending or trainer.sanity_checking:
            return
        interrupted = trainer.strategy.reduce_boolean_decision(bool(self.received), all=False)
        if interrupted or trainer.global_step % self.every == 0:
            trainer.save_checkpoint(self.path, weights_only=False)
        if self.received == signal.SIGTERM and callable(handler := self.handlers[signal.SIGTERM]):
            self.received = None  # a job scheduler's own handler decides what happens next
            handler(signal.SIGTERM, None)
        elif interrupted:
            self.received = self.received or signal.SIGINT
            raise Signalled

    def on_save_checkpoint(self, trainer: Trainer, learner: Any, checkpoint: Any) -> None:
        self.on_train_end(trainer)
        checkpoint |= self.record
        # Ours are read without unpickling, so they may hold only tensors and plain values.
        for key in ("callbacks", "optimizer_states"):
            checkpoint[key] = apply_to_collection(checkpoint[key], np.generic, np.generic.item)
        for name in [name for name, own in checkpoint["callbacks"].items() if not _plain(own)]:
            notify(f"{name} would resume afresh: its state is more than tensors and numbers.")
            del checkpoint["callbacks"][name]

    def on_train_end(self, trainer: Trainer, *_: Any) -> None:
        seconds = time.perf_counter() - self.started
        self.record.update(steps_done=trainer.global_step, seconds=seconds)

    def close(self) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, handler)


def _plain(state: Any) -> bool:
    try:
        torch.save(state, file := io.BytesIO())
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    except Exception:
        return False
    return True
