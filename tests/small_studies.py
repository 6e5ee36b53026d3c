"""Small tasks and studies that the tests of several modules share."""

from helpers import tiny_lab

import eroc_lightning as eroc

EVERYTHING = {
    "amplitude": eroc.Uniform(3, 9),
    "width": eroc.Uniform(1.5, 3),
    "location": eroc.Uniform(8, 16),
}
HALF_MM = eroc.System((32, 32), pixel_size=0.5)
LINEAR = {"npw": eroc.Npw, "npwe": eroc.Npwe, "cho": eroc.Cho}


def study(task, observers, utility=None, size=1000, **settings):
    return eroc.Study(
        eroc.Lab(task, utility or eroc.UnitUtility(), **settings), observers, size
    ).run()


def entry(task, make, *arguments):
    return study(task, {"it": make}, *arguments)["observers"]["it"]


def flat(signal, sigma=1.0, side=32, **more):
    system = eroc.System((side, side))
    return eroc.SimulatedTask(
        system, signal, eroc.KnownBackground(), eroc.GaussianNoise(sigma), **more
    )


def near(found, value, key="auc"):
    return abs(found[key] - value) < 3 * found["se"] + 0.005


def patients(rng, count=12, slices=10):
    own = rng.normal(size=(2, count, 1, 12, 12))
    return (own + 0.3 * rng.normal(size=(2, count, slices, 12, 12))).reshape(2, -1, 12, 12)


def known(signal, noise=None, system=HALF_MM):
    task = eroc.SimulatedTask(
        system, signal, eroc.KnownBackground(), noise or eroc.GaussianNoise(1)
    )
    return eroc.Lab(task, eroc.UnitUtility())


def tiny_study(task, utility, observers, size=1000, **settings):
    return eroc.Study(tiny_lab(task, utility, **settings), observers, size).run()
