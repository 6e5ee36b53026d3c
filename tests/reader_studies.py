"""Simulated reader studies, and the statistics of their ratings by brute force."""

import runpy

import numpy as np
from helpers import ROOT
from hypothesis import strategies as st

SIMULATIONS = runpy.run_path(str(ROOT / "benchmarks" / "readers.py"))
roe_metz, simulate = SIMULATIONS["roe_metz"], SIMULATIONS["simulate"]
seeds = st.integers(0, 2**30)


def psi(table):
    absent, present, utility = table.by_class()
    return utility * (np.sign(present - absent[:, None]) + 1) / 2


def delong(matrices):
    m, n = matrices.shape[1:]
    return np.cov(matrices.mean(2)) / m + np.cov(matrices.mean(1)) / n


def study_of(seed, **design):
    return roe_metz(np.random.default_rng(seed), **{"cases": 40, "readers": 4} | design)
