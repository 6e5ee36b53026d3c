import numpy as np
import torch
from helpers import draw, tiny_lab
from small_studies import flat

import eroc_lightning as eroc
from eroc_lightning.analysis.areas import area
from eroc_lightning.inference.peaks import peak
from eroc_lightning.inference.templates import unit_signals
from eroc_lightning.studies.scoring import rate


def test_a_scan_is_not_limited_by_the_grid(capsys):
    signal = eroc.GaussianSignal(eroc.Normal(20, 5), eroc.Uniform(1, 2.5), eroc.Uniform(8, 24))
    lab = tiny_lab(flat(signal, sigma=4), eroc.GaussianUtility(3), 1)
    found = rate(lab, eroc.Npw, 300)
    assert area(found.rating, found.present, found.utility) > 0.81
    assert "Warning" not in capsys.readouterr().err
    learned = eroc.Posterior(
        tiny_lab(flat(signal, side=24, cells=dict.fromkeys(signal.names, 3)), lab.utility, 1)
    )
    assert (
        "cells are up to" in learned.diagnose(learned(draw(learned.task, 1).images))["warnings"][0]
    )


def test_the_peak_of_a_noiseless_signal_is_its_own_theta():
    signal = eroc.GaussianSignal(eroc.Uniform(5, 50), eroc.Uniform(1.5, 3), eroc.Uniform(8, 16))
    task = flat(signal, side=24, cells={"x": 9, "y": 9, "width": 5, "amplitude": 4})
    theta = signal.sample(30, np.random.default_rng(0))
    templates = (
        torch.cat(list(unit_signals(signal, task.system, task.grid.nodes))).flatten(1).double()
    )
    correlation = signal.render(task.system, theta).flatten(1).double() @ templates.T
    energy = templates.square().sum(1).view(5, 9, 9)
    _, estimate = peak(signal, task.grid.nodes, correlation.view(-1, 5, 9, 9), energy)
    assert ((estimate - theta).abs() < 0.16 * task.grid.steps).all()
