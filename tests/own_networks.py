"""Networks and callbacks as a user would write them."""

import signal

import torch
from pytorch_lightning import Callback
from torch import nn


class Backbone(nn.Sequential):
    def __init__(self, depth=1, dropout=0.2, activation=None):
        layers = [nn.Conv2d(4, 4, 3, padding=1) for _ in range(depth)]
        stem = nn.Conv2d(1, 4, 4, 4), nn.BatchNorm2d(4), activation or nn.SiLU()
        super().__init__(*stem, nn.Dropout(dropout), *layers)


class Whole(nn.Module):
    """A logit and an estimate, for an image or a volume."""

    def __init__(self, task):
        super().__init__()
        self.linear = nn.LazyLinear(1 + len(task.signal.names))
        self.centre = torch.tensor([prior.mean for prior in task.signal.priors.values()])
        self.unsaved = torch.rand(())

    def forward(self, images):
        output = self.linear(images.flatten(1)) * self.unsaved
        return output[:, 0], self.centre + output[:, 1:]


class Noisy(Callback):
    """Changes the weights, by an amount that depends on its state."""

    count = 0

    def on_validation_end(self, trainer, learner):
        self.count += 1

    def on_train_batch_start(self, trainer, learner, batch, index):
        weight = next(learner.parameters()).data
        weight += 1e-3 * (self.count + index) * torch.randn_like(weight)

    def state_dict(self):
        return {"count": self.count}

    def load_state_dict(self, state):
        self.count = state["count"]


class Stop(Callback):
    """After the mini-batch `at`: by a signal, by a crash, or by asking the Trainer."""

    def __init__(self, at, how):
        self.at, self.how = at, how

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == self.at:
            if self.how == "crash":
                raise KeyboardInterrupt
            if self.how == "signal":
                signal.raise_signal(signal.SIGTERM)
            trainer.should_stop = self.how == "ask"


class Layered(nn.Sequential):
    def __init__(self, shared_layers=1, activation=nn.ReLU):
        layers = (nn.Conv2d(2 if i else 1, 2, 3) for i in range(shared_layers))
        super().__init__(*(nn.Sequential(layer, activation()) for layer in layers))


def blob(x, y, a, b):
    return (-((x / a) ** 2) - (y / b) ** 2).exp()
