"""Random readers and non-inferiority, against their definitions."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reader_studies import delong, psi, seeds, study_of
from scipy import stats

import eroc_lightning as eroc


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
    assert edge["p"] == pytest.approx(edge["alpha"])
    assert edge["alpha"] == 0.05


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
