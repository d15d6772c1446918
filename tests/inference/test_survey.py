"""Survey designs, against linearised variances that are worked out here by perturbing the weights."""

import json
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit
from scipy.stats import t

import emdx
from tests.helpers import FIGURES, assert_same, codes, cohort, expanded, jacobian, row

DESIGN = emdx.Survey(weights="w", cluster="village", strata="site")
TESTS = ["t0", "t1", "t2"]
FITS = {
    "closed form": lambda data, **how: emdx.fit_verification(data, "t0", truth="disease", **how),
    "dr": lambda data, **how: emdx.fit_verification(data, "t0", truth="disease", covariates="age", method="dr", **how),
    "latent": lambda data, **how: emdx.fit_latent(data, TESTS, **how),
    "regression": lambda data, **how: emdx.fit_latent(data, TESTS, prevalence="age", **how),
    "measurement": lambda data, **how: emdx.fit_latent(data, ["score", "t0"], continuous="score", **how),
    "roc": lambda data, **how: emdx.fit_roc(data, "score", truth="disease", method="ipw", **how),
    "grades": lambda data, **how: emdx.fit_roc(data, "grade", truth="disease", method="ml", **how),
    "prevalence": lambda data, **how: emdx.fit_prevalence(data, "t0", sensitivity=0.85, specificity=0.8, **how),
}


@pytest.fixture(scope="module")
def data():
    """Three strata, with 2, 2 and 3 villages, whose numbers repeat."""
    data, rng = cohort(600), np.random.default_rng(0)
    village = rng.integers(np.where(data.site == "south", 3, 2))
    score = rng.normal(3 * data.state)
    return data.assign(
        village=village, w=rng.uniform(5, 40, 600) * (1 + data.t1), score=score, grade=np.digitize(score, [0.5, 2])
    )


def linearised(totals, strata):
    """From each cluster's influence (..., clusters)."""
    variance = 0
    for stratum in set(strata):
        own = totals[..., np.asarray(strata) == stratum]
        variance += own.shape[-1] * own.var(axis=-1, ddof=1)
    return np.sqrt(variance)


def begg_greenes(data, weights):
    """Sensitivity and specificity."""
    total = lambda chosen: weights @ chosen  # noqa: E731
    by_result = [data.t0 == result for result in (0, 1)]
    cells = np.array(
        [
            [total(r) * total(r & (data.disease == d)) / total(r & data.disease.notna()) for r in by_result]
            for d in (0, 1)
        ]
    )
    return (cells.diagonal() / cells.sum(axis=1))[::-1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", FITS)
def test_a_standard_error_is_that_of_the_clusters_influence(kind, data):
    clusters = data.groupby(["site", "village"]).ngroup().to_numpy()

    def estimates(factors):
        return FITS[kind](data.assign(w=data.w * factors[clusters]), survey=DESIGN).estimates(interval="wald")

    found, step = estimates(np.ones(7)), 1e-4
    influence = np.array([(estimates(1 + move).estimate - found.estimate) / step for move in step * np.eye(7)])
    np.testing.assert_allclose(found.std_error, linearised(influence.T, data.groupby(clusters).site.first()), rtol=2e-3)
    np.testing.assert_allclose(found.estimate - found.lower, t.ppf(0.975, 4) * found.std_error)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FITS)
def test_the_scale_of_the_weights_is_nothing_and_equal_ones_are_no_weights(kind, data):
    fit = FITS[kind](data, survey=DESIGN)
    scaled = FITS[kind](data.assign(w=data.w * 1e-7), survey=DESIGN)
    assert_same(fit.estimates(), scaled.estimates(), 1e-7)
    assert codes(fit) == codes(scaled)
    equal = FITS[kind](data.assign(w=3.7), survey=emdx.Survey(weights="w"))
    assert_same(equal.estimates(), FITS[kind](data).estimates(interval="wald"), 1e-7, ["estimate"])
    assert_same(pickle.loads(pickle.dumps(fit)).estimates(), fit.estimates())
    assert fit.to_dict()["subjects"] == 600


def test_with_no_clusters_each_subject_is_one_however_many_share_a_row(data):
    table = data[:120].assign(n=np.arange(120) % 4)
    rows, survey = expanded(table), emdx.Survey(weights="w", strata="site")
    influence = jacobian(lambda factors: begg_greenes(rows, rows.w * factors), np.ones(len(rows)))
    expected = np.transpose([begg_greenes(rows, rows.w), linearised(influence, rows.site)])
    for fitter in (emdx.fit_verification, emdx.fit_latent):
        for given, count in ((table, "n"), (rows, None)):
            fit = fitter(given, "t0", truth="disease", count=count, survey=survey)
            np.testing.assert_allclose(fit.estimates(["sensitivity", "specificity"])[FIGURES[:2]], expected, atol=1e-7)
            assert fit.to_dict()["survey"]["df"] == len(rows) - 3


def test_the_clusters_of_subjects_who_are_left_out_stay_in_the_design(data):
    out = (data.site == "south") & (data.village == 0) | (data.age > 70)
    clusters = data.groupby(["site", "village"]).ngroup().to_numpy()
    influence = jacobian(lambda factors: begg_greenes(data, data.w * ~out * factors[clusters]), np.ones(7))
    weightless = FITS["closed form"](data.assign(w=data.w * ~out), survey=DESIGN)
    dropped = FITS["closed form"](
        data.assign(g=np.where(out, None, "in")), survey=DESIGN, strata="g", incomplete="drop"
    )
    for fit in (weightless, dropped):
        error = row(fit.estimates("sensitivity"), "sensitivity").std_error
        assert error == pytest.approx(linearised(influence, data.groupby(clusters).site.first())[0])
        assert fit.to_dict()["subjects"] == (~out).sum()
    assert f"Another {out.sum()} with a weight of 0" in " ".join(weightless.summary().split())


def test_t_is_behind_logit_intervals_coefficients_and_tests(data, monkeypatch):
    monkeypatch.setattr("emdx.inference.coefficients.MOST_PROFILED_ROWS", 0)
    fit = FITS["regression"](data, survey=DESIGN)
    slope, found = fit.coefficients().iloc[1], fit.estimates("prevalence", interval="logit").iloc[0]
    assert slope.upper - slope.estimate == pytest.approx(t.ppf(0.975, 4) * slope.std_error)
    reach = t.ppf(0.975, 4) * found.std_error / found.estimate / (1 - found.estimate)
    assert logit(found.upper) - logit(found.estimate) == pytest.approx(reach)
    difference = fit.compare("t0", "t1", "specificity", interval="wald").iloc[0]
    assert difference.p_value == pytest.approx(2 * t.sf(abs(difference.estimate / difference.std_error), 4))


def test_the_rescaled_bootstrap_has_the_linearised_variance_with_two_clusters_a_stratum(data):
    fit = FITS["closed form"](data, survey=DESIGN)
    drawn, plain = (fit.estimates("prevalence", interval=name).std_error.item() for name in ("bootstrap", "wald"))
    assert drawn == pytest.approx(plain, rel=0.06)


def test_the_band_of_a_curve_is_the_interval_of_the_test_cut_there(data):
    curve = emdx.fit_roc(data, "score", truth="state", survey=DESIGN).curve()
    point = curve[curve.threshold >= 2.5].iloc[-1]
    by_beta = {"covariates": "1", "method": "msi"}
    cut = emdx.fit_verification(data, "score", truth="state", positive={"score": ">=2.5"}, survey=DESIGN, **by_beta)
    found = cut.estimates("sensitivity").iloc[0]
    assert [point.sensitivity, point.lower, point.upper] == pytest.approx(
        [found.estimate, found.lower, found.upper], abs=2e-3
    )


def test_the_summary_gives_heads_the_total_and_the_design_effect(data):
    fit = emdx.fit_verification(data, "t0", truth="state", survey=DESIGN)
    facts, found = fit.to_dict()["survey"], fit.estimates("prevalence").iloc[0]
    assert facts["design_effect"] == pytest.approx(found.std_error**2 * 600 / found.estimate / (1 - found.estimate))
    assert facts["weighting_effect"] == pytest.approx((data.w**2).mean() / data.w.mean() ** 2)
    summary = " ".join(fit.summary().split())
    assert f"add up to {data.w.sum():,.0f}. 7 clusters were drawn within 3 strata, which leaves 4 degrees" in summary
    assert f"positive {data.t0.sum()} {data.t0.sum()} 100.0%" in summary


def test_two_phases_from_either_file_and_a_warning_if_both_are_mixed():
    data = cohort().assign(disease=lambda frame: frame.state.where((frame.t0 == 1) | (frame.index % 5 == 0)))
    data["w"] = 1 / data.disease.notna().groupby(data.t0).transform("mean")
    everyone, survey = FITS["closed form"](data), emdx.Survey(weights="w")
    verified = FITS["closed form"](data.dropna(), survey=survey)
    assert_same(everyone.estimates(), verified.estimates(), columns=["estimate"])
    assert codes(verified) == []
    assert codes(FITS["closed form"](data, survey=survey)) == ["weighted_twice"]


def test_weights_that_correct_for_verification_twice_are_noticed_however_they_are_written():
    table = {"scan": [1, 1, 1, 0, 0, 0], "disease": [1, 0, None, 1, 0, None], "n": [27, 63, 10, 7, 83, 810]}
    table = pd.DataFrame(table).assign(w=[1.1, 1.1, 1, 10, 10, 1], chance=np.repeat([0.9, 0.1], 3))
    options = {"truth": "disease", "count": "n", "survey": emdx.Survey(weights="w")}
    assert "weighted_twice" in codes(emdx.fit_verification(table, "scan", **options))
    for weights, twice in ((table.w, True), (2, False)):
        alone = table.assign(w=weights).dropna()
        fit = emdx.fit_verification(alone, "scan", **options, probability="chance", method="ipw")
        assert ("weighted_twice" in codes(fit)) == twice
    with pytest.raises(emdx.DataError, match="results of the unverified"):
        emdx.fit_verification(table.dropna(), "scan", **options).bounds()


@pytest.mark.parametrize("villages", [8, 12, 20])
def test_groups_that_are_the_clusters_leave_the_overall_error_as_it_is(villages, data):
    data = data.assign(village=np.arange(600) % villages)
    survey = emdx.Survey(weights="w", cluster="village")
    errors = [
        FITS["prevalence"](data, survey=survey, population=own).estimates().std_error[0] for own in ("village", None)
    ]
    assert errors[0] == pytest.approx(errors[1])


@pytest.mark.parametrize("design", [{"cluster": "herd"}, {"survey": emdx.Survey(cluster="herd")}])
def test_a_category_in_few_clusters_is_named(design, data):
    data = data.assign(herd=np.arange(600) % 30, town=np.arange(600) % 30 < 2)
    fit = emdx.fit_roc(data, "score", truth="disease", covariates="town + site", method="fi", **design)
    (message,) = (own.message for own in fit.warnings if own.code == "rare_category")
    assert "is in 2 clusters" in message
    assert "site" not in message


def test_what_needs_a_likelihood_is_refused(data):
    fit = FITS["latent"](data, survey=DESIGN)
    for call in (
        lambda: fit.estimates(interval="profile"),
        lambda: fit.aic,
        lambda: fit.bic,
        fit.goodness_of_fit,
        fit.residual_correlations,
        fit.likelihood,
        lambda: emdx.compare_models(fit, fit),
        lambda: emdx.fit_bayes(data, TESTS, survey=DESIGN),
    ):
        with pytest.raises(emdx.DataError, match="needs a true likelihood"):
            call()


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("w", -2, r"'w', .*3.*: -2 is negative"),
        ("w", None, r"'w', .*3.*: the weight is blank"),
        ("w", "heavy", "'heavy' is not a finite number"),
        ("site", "west", "only one cluster in the stratum site=west"),
        ("village", None, "Cluster column 'village' is blank"),
    ],
)
def test_a_fault_in_the_design_is_named(data, column, value, words):
    faulty = data.astype({column: object})
    faulty.loc[3, column] = value
    with pytest.raises(emdx.DataError, match=words):
        FITS["closed form"](faulty, survey=DESIGN)


def test_a_fractional_count_points_to_the_weights(data):
    with pytest.raises(emdx.DataError, match=r"survey=emdx\.Survey\(weights='w'\) \(--weights w\)"):
        FITS["closed form"](data, count="w")


def test_the_flags(cli, data, tmp_path):
    pd.DataFrame(data).to_parquet(tmp_path / "survey.parquet")
    flags = "--test t0 --truth disease --weights w --survey-cluster village --survey-strata site --json"
    found = json.loads(cli("verification", tmp_path / "survey.parquet", *flags.split())[1])
    assert found == FITS["closed form"](data, survey=DESIGN).to_dict()


def with_a_lonely_village(data):
    """The third village of the south is a stratum of its own."""
    return data.assign(site=data.site.mask((data.site == "south") & (data.village == 2), "island"))


@pytest.mark.slow
@pytest.mark.parametrize("lonely", ["certainty", "adjust"])
@pytest.mark.parametrize("kind", FITS)
def test_a_lonely_stratum_adds_nothing_or_its_own_influence(data, kind, lonely):
    data, survey = with_a_lonely_village(data), replace(DESIGN, lonely=lonely)
    villages = data.groupby(["site", "village"]).ngroup().to_numpy()
    strata = data.site.groupby(villages).first().to_numpy()

    def first_estimate(factors):
        fit = FITS[kind](data.assign(w=data.w * factors[villages]), survey=survey)
        return fit.estimates(interval="wald").iloc[0]

    totals = jacobian(lambda factors: np.array([first_estimate(factors).estimate]), np.ones(7), 1e-4).ravel()
    alone = strata == "island"
    variance = linearised(totals[~alone], strata[~alone]) ** 2 + (lonely == "adjust") * totals[alone].item() ** 2
    assert first_estimate(np.ones(7)).std_error == pytest.approx(np.sqrt(variance), rel=2e-3)


def test_the_refusal_of_a_lonely_stratum_can_be_pasted(data):
    data = with_a_lonely_village(data)
    with pytest.raises(emdx.DataError, match="--lonely adjust") as refusal:
        FITS["prevalence"](data, survey=DESIGN)
    fit = FITS["prevalence"](data, survey=eval(re.search(r"survey=(emdx\S.*?\))", str(refusal.value))[1]))
    assert fit.to_dict()["survey"]["df"] == 3
    assert "its squared deviation from the mean of all the clusters" in " ".join(fit.summary().split())
    with pytest.raises(emdx.DataError, match="Every stratum has only one cluster"):
        FITS["prevalence"](data, survey=emdx.Survey(cluster="site", strata="site", lonely="adjust"))


@pytest.mark.parametrize(("lonely", "error"), [("certainty", 0.036056), ("adjust", 0.061644)])
def test_a_lonely_stratum_has_the_variance_of_r_by_linearisation_and_by_the_bootstrap(lonely, error):
    data = {"t": [1, 0] * 5, "n": [6, 14, 9, 11, 3, 17, 5, 15, 12, 8], "psu": np.arange(10) // 2}
    survey = emdx.Survey(cluster="psu", strata="stratum", lonely=lonely)
    fit = emdx.fit_prevalence(
        data | {"stratum": np.arange(10) // 4}, "t", count="n", sensitivity=1, specificity=1, survey=survey
    )
    assert fit.estimates().std_error[0] == pytest.approx(error, abs=1e-6)
    ends = fit.estimates(interval="bootstrap", level=0.68).iloc[0]
    assert (ends.upper - ends.lower) / 2 == pytest.approx(error, rel=0.45)
