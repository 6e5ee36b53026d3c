"""Random readers, clustered cases and study size, against their definitions and by simulation."""

import json
import runpy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import eroc_lightning as eroc
from eroc_lightning.analysis.comparison import band_factor, compare
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.readers.sizing import Pilot, predicted_power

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


@given(seeds, st.integers(2, 4), st.integers(2, 5))
def test_a_crossed_study_equals_the_analysis_of_variance(seed, t, r):
    study = study_of(seed, modalities=t, readers=r, gain=0.5)
    matrices = np.array([psi(table) for table in study.ratings.values()])
    theta, cov = matrices.mean((1, 2)).reshape(t, r), delong(matrices).reshape(t, r, t, r)
    by_kind = {}
    for i, j, k, m in np.ndindex(cov.shape):
        by_kind.setdefault((i != k) + 2 * (j != m), []).append(cov[i, j, k, m])
    error, cov1, cov2, cov3 = (np.mean(by_kind[kind]) for kind in range(4))
    ms_t, ms_r = r * theta.mean(1).var(ddof=1), t * theta.mean(0).var(ddof=1)
    total = ((theta - theta.mean()) ** 2).sum()
    ms_tr = (total - (t - 1) * ms_t - (r - 1) * ms_r) / ((t - 1) * (r - 1))
    denominator = ms_tr + r * max(cov2 - cov3, 0)
    df, se = denominator**2 / ms_tr**2 * (t - 1) * (r - 1), np.sqrt(2 * denominator / r)

    results = eroc.score_study(study)
    test, first = results["global_test"], results["modality_differences"][0]
    assert test["df"] == pytest.approx([t - 1, df])
    assert test["p"] == pytest.approx(stats.f.sf(ms_t / denominator, t - 1, df))
    difference = theta[0].mean() - theta[1].mean()
    assert first["ci"] == pytest.approx(stats.t.interval(0.9, df, difference, se))
    assert first["p"] == pytest.approx(2 * stats.t.sf(abs(difference) / se, df))
    assert list(results["variance_components"].values()) == pytest.approx(
        [(ms_r - ms_tr) / t - cov1 + cov3, ms_tr - error + cov1 + cov2 - cov3]
        + [error, cov1, cov2, cov3]
    )
    alone = theta[0].var(ddof=1) + r * max(cov[0, :, 0][~np.eye(r, dtype=bool)].mean(), 0)
    entry = results["modalities"]["0"]
    assert entry["se"] == pytest.approx(np.sqrt(alone / r))
    assert entry["df"] == pytest.approx((alone / theta[0].var(ddof=1)) ** 2 * (r - 1))
    x, y = study.mean_curves()["0"]
    assert np.trapezoid(y, x) == pytest.approx(theta[0].mean())


@given(seeds)
def test_a_model_is_compared_through_each_readers_difference_from_it(seed):
    study = study_of(seed, modalities=1, model=True)
    model, *panel = map(psi, study.ratings.values())
    gaps = np.array(panel) - model
    areas, shared = gaps.mean((1, 2)), delong(gaps)[~np.eye(3, dtype=bool)].mean()
    (entry,) = eroc.score_study(study)["modality_differences"]
    assert (entry["b"], entry["difference"]) == ("model 0", pytest.approx(areas.mean()))
    assert entry["se"] ** 2 == pytest.approx(areas.var(ddof=1) / 3 + max(shared, 0))


@given(seeds, st.integers(3, 9))
def test_the_clustered_variance_is_obuchowskis(seed, count):
    rng, present = np.random.default_rng(seed), np.arange(24) % 2 == 1
    group = np.r_[0, 0, 1, 2, rng.integers(0, count, 20)]
    tables = {n: Ratings.of(rng.integers(0, 5, 24), present, rng.normal(size=24)) for n in "ab"}

    def variance(matrix):
        centred, ids = (matrix - matrix.mean()) / matrix.size, np.unique(group)
        a = np.array([centred[group[~present] == g].sum() for g in ids])
        b = np.array([centred[:, group[present] == g].sum() for g in ids])
        k0, k1, k = (len(set(part)) for part in (group[~present], group[present], group))
        return k0 / (k0 - 1) * a @ a + k1 / (k1 - 1) * b @ b + 2 * k / (k - 1) * a @ b

    results = compare({name: replace(table, group=group) for name, table in tables.items()})
    a, b = map(psi, tables.values())
    assert results["observers"]["a"]["se"] ** 2 == pytest.approx(variance(a))
    assert results["differences"][0]["se"] ** 2 == pytest.approx(variance(a - b))


def test_groups_of_one_change_nothing_and_copies_add_nothing():
    rng, present = np.random.default_rng(0), np.arange(60) % 2
    ratings = {name: rng.normal(present) for name in "ab"}
    plain = eroc.score(ratings, present)
    assert eroc.score(ratings, present, group=np.arange(60) * 7) == plain
    copies = {name: rating.repeat(9) for name, rating in ratings.items()}
    results = eroc.score(copies, present.repeat(9), group=np.arange(60).repeat(9))
    assert np.array(results["covariance"]) == pytest.approx(np.array(plain["covariance"]))
    entry = results["observers"]["a"]
    assert (entry["groups"], entry["df"]) == (60, pytest.approx(29))
    assert band_factor(entry, 0.9) == pytest.approx(3 * stats.t.ppf(0.95, 29), rel=0.02)


def test_pairing_survives_many_cases_in_any_order_and_groups_on_one_side():
    rng, present = np.random.default_rng(0), np.arange(20_000) % 2 == 1
    a, order = rng.normal(present), rng.permutation(20_000)
    twins = {"a": Ratings.of(a, present), "b": Ratings.of(a[order], present[order], case=order)}
    assert np.ptp(compare(twins)["covariance"]) < 1e-18
    twins["a"] = replace(twins["a"], group=np.arange(20_000) // 50)
    results = compare(twins)
    assert results["observers"]["b"]["groups"] == 400 and results["differences"][0]["se"] == 0


def test_test_sets_that_number_their_cases_apart_stay_independent():
    rng = np.random.default_rng(0)
    tables = {str(n): Ratings.of(rng.normal(size=2 * n), np.arange(2 * n) >= n) for n in (20, 30)}
    assert compare(tables)["covariance"][0][1] == 0
    tables["30"] = replace(tables["20"], present=~tables["20"].present)
    with pytest.raises(eroc.InputError, match="case 0 is present for one of 20 and 30"):
        compare(tables)


@pytest.mark.parametrize(
    "design",
    [
        {"groups": 20, "size": 10, "mixed": False, "shared": 0.7, "auc": 0.8},
        {"groups": 10, "size": 100, "mixed": True, "shared": 0.3, "hit": 0.8, "auc": 0.8},
        {"groups": 10, "size": 30, "mixed": True, "shared": 0.8, "auc": 0.97},
    ],
)
def test_clustered_intervals_cover(design):
    *covered, _ = SIMULATIONS["coverage_of"](np.random.default_rng(0), 300, **design)
    assert min(covered) >= 0.86 and covered[0] < 0.98


@pytest.mark.parametrize("design", [{"readers": 5, "cases": 80}, {"cases": 120, "blocks": 2}])
def test_size_and_power_are_as_stated(design):
    rng, trials = np.random.default_rng(0), 300
    rate, _ = simulate(partial(roe_metz, rng, **design), trials)
    assert rate == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / trials))
    draw = partial(roe_metz, rng, gain=1.3, **design)
    rate, effect = simulate(draw, trials)
    pilots = [Pilot.of(draw()) for _ in range(60)]
    predicted = [predicted_power(p, effect, p.readers, p.cases) for p in pilots]
    error = np.sqrt(rate * (1 - rate) / trials + np.var(predicted) / len(pilots))
    assert np.mean(predicted) == pytest.approx(rate, abs=3 * error)


def test_sizing_follows_hillis_and_gives_the_fewest_cases():
    study = study_of(3, readers=5, cases=100, spread=0.056)
    parts = eroc.score_study(study)["variance_components"]
    common = parts["cov2"] - parts["cov3"]
    assert common > 0 and parts["modality_reader"] > 0

    def power(r, cases):
        own, scale = parts["error"] - parts["cov1"], 100 / cases
        total = parts["modality_reader"] + scale * (own + (r - 1) * common)
        df = (r - 1) * (total / (parts["modality_reader"] + scale * (own - common))) ** 2
        return stats.ncf.sf(stats.f.isf(0.05, 1, df), 1, df, r * 0.15**2 / 2 / total)

    plan = eroc.size_study(study, 0.15, readers=12)
    assert power(12, plan["cases"] - 1) < 0.8 <= plan["power"]
    assert plan["power"] == pytest.approx(power(12, plan["cases"]))
    hopeless = eroc.size_study(study, 0.05, readers=3)
    assert hopeless["cases"] is None and "readers or more" in hopeless["notes"][-1]


@pytest.mark.parametrize(("effect", "margin", "level"), [(0.02, None, 0.025), (0, 0.02, 0.05)])
def test_fixed_observers_are_sized_by_the_normal_formula(effect, margin, level):
    study = eroc.ReaderStudy(study_of(0, readers=1, cases=200).ratings)
    se = compare(study.ratings)["differences"][0]["se"]
    expected = 200 * (se * (stats.norm.isf(level) + stats.norm.ppf(0.9)) / 0.02) ** 2
    plan = eroc.size_study(study, effect, power=0.9, margin=margin)
    assert plan["cases"] == pytest.approx(expected, abs=1.5)


def test_non_inferiority_is_one_sided_in_the_stated_direction():
    study = study_of(0, gain=2, cases=200)
    entry = eroc.score_study(study)["modality_differences"][0]
    (better,) = eroc.score_study(study, margin=0.02)["non_inferiority"]
    (worse,) = eroc.score_study(study, margin=0.02, reference="1")["non_inferiority"]
    assert (better["new"], better["non_inferior"], worse["non_inferior"]) == ("1", True, False)
    assert worse["p"] == pytest.approx(
        stats.t.sf((entry["difference"] + 0.02) / entry["se"], entry["df"])
    )
    (edge,) = eroc.score_study(study, margin=-entry["ci"][0], reference="1")["non_inferiority"]
    assert edge["p"] == pytest.approx(edge["alpha"]) and edge["alpha"] == 0.05


@given(seeds, st.integers(1, 3), st.integers(1, 3), st.integers(2, 6), st.integers(1, 4))
def test_a_tiny_study_gives_strict_json_and_explains_what_is_missing(seed, t, r, cases, groups):
    rng, (modality, reader, case) = np.random.default_rng(seed), np.indices((t, r, cases))
    kept = np.broadcast_to((rng.random((t, r, 1)) < 0.8) | (reader[..., :1] == 0), case.shape)
    case, rating = case[kept], rng.integers(0, 3, kept.sum())
    group = case % groups if groups < 4 else None
    study = eroc.ReaderStudy.of(rating, case % 2, case, reader[kept], modality[kept], group=group)
    results = json.loads(json.dumps(eroc.score_study(study), allow_nan=False))
    notes = " ".join(results["notes"])
    for entry in [*results["modalities"].values(), *results["modality_differences"]]:
        assert entry["se"] or ("too few" if entry["se"] is None else "is zero") in notes
    assert r > 1 or "one reader is too few" in notes
    assert groups > 1 or "too few groups" in notes


def test_arrays_with_a_relabelled_or_repeated_case_are_refused():
    with pytest.raises(eroc.InputError, match="case a has two values of present"):
        eroc.ReaderStudy.of([1, 2, 3, 4], [0, 1, 1, 0], list("abac"), [1, 1, 2, 2])
    with pytest.raises(eroc.InputError, match="each of the 4 cases once"):
        eroc.ReaderStudy.of([1, 2, 3, 4], [0, 1, 0, 1], list("abab"), [1, 1, 1, 1])
