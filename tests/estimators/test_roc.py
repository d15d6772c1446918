import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit

import emdx
from emdx.inference.small_sample import crossing
from emdx.models import rank_statistics
from tests.helpers import assert_same, codes, expanded, jacobian, latent_sample, offered, row, table, verified

TRUE_AUC = stats.norm.cdf(1.2 / np.sqrt(2))


def study(n=3000, seed=0):
    rng = np.random.default_rng(seed)
    state = (rng.random(n) < 0.3).astype(int)
    marker, other = rng.normal(1.2 * state), rng.normal(0.6 * state)
    disease = np.where(rng.random(n) < expit(1.5 * marker - 0.3), state, np.nan)
    return pd.DataFrame(
        {"marker": marker, "other": other, "state": state, "disease": disease, "site": np.arange(n) % 2}
    )


DATA = study()


def test_complete_data_give_mann_whitney_and_delong():
    data = DATA[:400].round(1)
    fit = emdx.fit_roc(data, ["marker", "other"], truth="state")
    ill, well = (data[data.state == state] for state in (1, 0))
    wins = {
        name: np.sign(ill[name].to_numpy()[:, None] - well[name].to_numpy()) / 2 + 0.5 for name in ("marker", "other")
    }

    def delong(wins):
        return np.sqrt(wins.mean(axis=1).var(ddof=1) / len(ill) + wins.mean(axis=0).var(ddof=1) / len(well))

    found = fit.estimates().iloc[0]
    assert found.estimate == pytest.approx(stats.mannwhitneyu(ill.marker, well.marker).statistic / len(ill) / len(well))
    assert found.std_error == pytest.approx(delong(wins["marker"]), rel=1 / len(ill))
    assert fit.compare("marker", "other").std_error.item() == pytest.approx(
        delong(wins["marker"] - wins["other"]), rel=1 / len(ill)
    )
    assert not fit.warnings


@pytest.mark.parametrize("method", ["ml", "fi", "msi", "ipw", "dr"])
def test_a_two_level_score_gives_the_mean_of_sensitivity_and_specificity(hepatic, method):
    fit = emdx.fit_roc(emdx.datasets.load("hepatic"), "scan", truth="disease", count="n", method=method)
    youden, found = hepatic.estimates("youden").iloc[0], fit.estimates().iloc[0]
    assert [found.estimate, found.std_error] == pytest.approx([(1 + youden.estimate) / 2, youden.std_error / 2])
    point, expected = fit.curve().iloc[1], hepatic.estimates(["sensitivity", "specificity"])
    # The band and the profile are different methods, which nearly agree on so many subjects.
    assert [point.lower, point.specificity_lower] == pytest.approx(expected.lower.tolist(), abs=0.005)


@pytest.mark.parametrize("method", ["naive", "fi", "msi", "ipw", "dr"])
def test_the_naive_auc_is_biased_and_the_corrected_are_not(method):
    found = emdx.fit_roc(study(60_000), "marker", truth="disease", method=method).estimates().iloc[0]
    assert (abs(found.estimate - TRUE_AUC) > 3 * found.std_error) == (method == "naive")


@given(st.lists(st.integers(1, 9), min_size=12, max_size=12), st.floats(0.05, 0.95))
def test_areas_and_volumes_match_brute_force_and_their_gradients(cells, most):
    counts = np.reshape(cells, (3, 4)).astype(float)
    a, b, c = np.indices((4, 4, 4))
    credit = ((a <= b) & (b <= c)) / np.where(a == c, 6, np.where((a == b) | (b == c), 2, 1))
    volume = np.einsum("abc,a,b,c", credit, *(counts / counts.sum(axis=1, keepdims=True)))
    false, true = rank_statistics.rates(counts[:2])[:, ::-1]
    grid = np.unique([*false[false < most], most])
    for statistic, own, value in (
        (("volume", None), counts, volume),
        (("area", most), counts[:2], np.trapezoid(np.interp(grid, false, true), grid)),
    ):
        found, gradient = rank_statistics.linearised(statistic, own)
        assert found == pytest.approx(value)
        np.testing.assert_allclose(
            gradient.ravel(),
            jacobian(lambda at, s=statistic: rank_statistics.linearised(s, at.reshape(-1, 4))[0], own.ravel()),
            atol=1e-6,
        )


@pytest.mark.parametrize("states", [2, 3])
def test_the_sandwich_agrees_with_the_bootstrap(states):
    data = DATA.assign(disease=DATA.disease * (1 + (states == 3) * (DATA.other + DATA.marker > 1.8)))
    fit = pickle.loads(pickle.dumps(emdx.fit_roc(data, "marker", truth="disease", strata="site", method="msi")))
    found = fit.estimates()
    assert (set(found.measure), found.group.tolist()) == ({{2: "auc", 3: "vus"}[states]}, [None, 0, 1])
    np.testing.assert_allclose(
        fit.estimates(interval="bootstrap", replicates=300).std_error, found.std_error, rtol=0.15
    )


def test_an_ordinal_score_in_words_by_the_closed_form_with_strata():
    counts = pd.concat(
        [table(np.array([60, 5, 90, 30, 20, 30, 8, 45, 4]) + 3 * s, ["grade"], levels=3).assign(site=s) for s in (0, 1)]
    )
    words = expanded(counts.reset_index(drop=True)).assign(grade=lambda d: d.grade.map({0: "low", 1: "mid", 2: "high"}))
    closed = emdx.fit_roc(
        words, "grade", truth="disease", strata="site", method="ml", levels={"grade": ["low", "mid", "high"]}
    )
    saturated = emdx.fit_roc(
        counts, "grade", truth="disease", count="n", strata="site", covariates="(grade + I(grade**2)) * site"
    )
    assert_same(closed.estimates(interval="logit"), saturated.estimates(interval="logit"), 1e-8)


def test_the_curve_is_made_monotone_and_says_so_and_can_be_smoothed():
    fit = emdx.fit_roc(DATA.assign(marker=expit(DATA.marker)), "marker", truth="disease")
    with pytest.warns(emdx.FitWarning, match="made monotone"):
        curve = fit.curve()
    assert curve.sensitivity.is_monotonic_increasing
    assert curve.false_positive_rate.is_monotonic_increasing
    for own in (curve, fit.curve(smooth="binormal"), fit.curve(smooth="beta")):
        assert np.trapezoid(own.sensitivity, own.false_positive_rate) == pytest.approx(
            fit.estimates().estimate.item(), abs=0.015
        )
    true_curve = stats.norm.sf(stats.norm.isf(grid := np.linspace(0, 0.2, 200)) - 1.2)
    part = fit.partial_auc(0.2).iloc[0]
    assert abs(part.estimate - np.trapezoid(true_curve, grid)) < 3 * part.std_error


def test_a_score_that_runs_the_wrong_way_warns_and_is_not_flipped():
    fit = emdx.fit_roc(DATA.assign(marker=-DATA.marker), "marker", truth="state")
    assert (codes(fit), fit.estimates().estimate.item() < 0.3) == (["reversed"], True)


def test_cutoffs():
    fit = emdx.fit_roc(DATA, "marker", truth="disease", method="fi")
    youden, costly, sure = (
        fit.cutoff(replicates=100, **how).iloc[0] for how in ({}, {"losses": (1, 1)}, {"sensitivity": 0.9})
    )
    assert youden.lower < 0.6 < youden.upper
    assert costly.threshold == pytest.approx(0.6 + np.log(7 / 3) / 1.2, abs=0.15)
    assert sure.sensitivity == pytest.approx(0.9, abs=0.002)
    assert sure.threshold == pytest.approx(1.2 + stats.norm.ppf(0.1), abs=0.15)
    noise = emdx.fit_roc(DATA[:80].assign(marker=np.cos(np.arange(80) ** 2)), "marker", truth="state").cutoff().iloc[0]
    assert noise.corrected_sensitivity + noise.corrected_specificity < noise.sensitivity + noise.specificity - 0.04


def test_a_cutoff_between_separated_states_is_still_in_doubt():
    """No resample can put it lower. Each healthy score above the crossing adds 2 log 2, and 2.3 is allowed."""
    data = {"marker": np.arange(40), "disease": np.arange(40) >= 20}
    found = emdx.fit_roc(data, "marker", truth="disease").cutoff(replicates=100).iloc[0]
    assert (found.threshold, found.lower) == (20, 19)
    assert emdx.fit_roc(data, "marker", truth="disease").cutoff(replicates=100, level=0.99).lower.item() == 18


def test_the_statistic_of_a_crossing_has_the_quantiles_that_are_assumed():
    diseased = np.random.default_rng(0).random((3000, 1000)) < np.linspace(0, 1, 1000)
    found = [crossing.statistic(np.array([~states, states], dtype=float), 500, 0.5) for states in diseased]
    levels = [0.8, 0.9, 0.95]
    assert np.quantile(found, levels) == pytest.approx(0.6 * stats.chi2.ppf(levels, 1), rel=0.12)


def test_the_best_rule_minimises_the_expected_loss():
    fit = verified([55, 1, 346, 19, 3, 65, 10, 5, 6, 25, 31, 22], "ab")
    rule = fit.best_rule((4, 1))
    assert rule[rule.positive][["a", "b"]].to_numpy().tolist() == [[1, 1], [1, 0]]
    loss = rule.share @ np.where(rule.positive, 1 - rule.risk, 4 * rule.risk)
    assert loss == pytest.approx(row(fit.estimates("risk", losses=(4, 1)), "risk", test="a").estimate)


def test_predict_at_another_prevalence_and_with_a_prior(hepatic):
    assert hepatic.predict({"scan": [1]}, prevalence=0.1)[1][0] == pytest.approx(
        hepatic.estimates("ppv", prevalence=0.1).estimate[0]
    )
    counts, new = [9, 0, 0, 0, 0, 0, 3, 2, 0, 0, 6, 0], {"a": [0, 0], "b": [0, 1]}
    assert verified(counts, "ab").predict(new, prior=(1, 3))[1].tolist() == pytest.approx([1 / 13, 1 / 4])
    bayes = emdx.fit_latent(table(counts, "ab"), ["a", "b"], truth="disease", count="n").predict(new, prior=(1, 1))
    ill, well = 9 * 1 / 10 * 7 / 10, 13 * 10 / 14 * 1 / 14
    assert bayes[1][1] == pytest.approx(ill / (ill + well))


@pytest.mark.parametrize("fitter", [emdx.fit_verification, emdx.fit_latent])
def test_cross_validation_is_honest(fitter):
    def area(accuracy, n):
        data, state = latent_sample(n, 0.4, accuracy)
        return fitter(data.assign(disease=state), list(data), truth="disease").roc(folds=5).auc[0]

    # Two tests, each right 4 times in 5: the score is the number of positives.
    assert area([(0.8, 0.8)] * 2, 20_000) == pytest.approx(0.896, abs=0.01)
    assert area([(0.5, 0.5)] * 6, 300) < 0.58


def test_the_command_the_plot_and_the_report(cli, tmp_path):
    DATA[:500].to_csv(tmp_path / "study.csv", index=False)
    flags = "--score marker --score other --truth disease --compare marker,other --cutoff youden --cutoff-replicates 30"
    arguments = ["roc", tmp_path / "study.csv", *flags.split(), "--curve", "--partial-auc", "0.2"]
    found, fit = (
        json.loads(cli(*arguments, "--json")[1]),
        emdx.fit_roc(DATA[:500], ["marker", "other"], truth="disease"),
    )
    assert [own["estimate"] for own in found["estimates"]] == pytest.approx(fit.estimates().estimate.tolist())
    assert (len(found["curve"]), len(found["cutoff"]), len(found["partial_auc"])) == (1002, 2, 2)
    assert "ROC analysis" in cli(*arguments, "--report", tmp_path / "report.html")[1]
    assert "corrected ROC curve" in (tmp_path / "report.html").read_text()
    line = fit.plot(ax=Figure().subplots()).axes[0].lines[0]
    assert line.get_ydata().tolist() == fit.curve().sensitivity[:501].tolist()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"marker": DATA.marker.mask(DATA.index == 3)}, {}, "'marker' is blank"),
        ({"marker": "high"}, {}, "order in levels="),
        ({"disease": DATA.disease * 0}, {}, "each with a verified subject"),
        ({}, {"method": "ml"}, "2 to 100 values"),
        ({}, {"score": "disease"}, "blank|twice"),
    ],
)
def test_bad_scores_are_refused(changes, options, message):
    with pytest.raises(emdx.DataError, match=message):
        emdx.fit_roc(DATA.assign(**changes), **{"score": "marker", "truth": "disease"} | options)


def graded():
    grade = np.clip(DATA.marker.round() + 2, 1, 4).astype(int)
    return DATA.assign(grade=grade, backwards=5 - grade, word=np.array(["nil", "low", "mid", "high"])[grade - 1])


@pytest.mark.parametrize("method", ["dr", "ipw", "ml"])
@pytest.mark.parametrize(
    ("score", "order", "beyond"),
    [("backwards", [4, 3, 2, 1], -np.inf), ("word", ["nil", "low", "mid", "high"], np.inf)],
)
def test_a_coding_applies_to_new_rows_and_to_thresholds(method, score, order, beyond):
    data = graded()
    plain = emdx.fit_roc(data, "grade", truth="disease", method=method)
    coded = emdx.fit_roc(data, score, truth="disease", method=method, levels={score: order}, missing={score: [0]})
    new = data.drop_duplicates("grade")
    np.testing.assert_allclose(coded.predict(new[[score]]), plain.predict(new[["grade"]]))
    assert coded.curve().threshold.tolist() == [beyond, *order[::-1]]
    chosen = int(plain.cutoff(replicates=20).threshold.item())
    assert coded.cutoff(replicates=20).threshold.item() == order[chosen - 1]


def test_grades_as_categories_are_the_closed_form_and_keep_their_labels():
    options = {"truth": "disease", "levels": {"word": ["nil", "low", ["mid", "high"]]}}
    saturated = emdx.fit_roc(graded(), "word", covariates="C(word)", method="fi", **options)
    closed = emdx.fit_roc(graded(), "word", method="ml", **options)
    assert_same(saturated.estimates(), closed.estimates(), 1e-8)
    np.testing.assert_allclose(*(fit.predict({"word": ["high", "nil"]}) for fit in (saturated, closed)))
    assert saturated.coefficients().term.tolist() == ["Intercept", "C(word)[T.low]", "C(word)[T.mid|high]"]


@pytest.mark.parametrize("method", ["dr", "ml"])
def test_a_row_with_a_count_of_zero_adds_no_threshold(method):
    data = graded().assign(n=1)
    padded = pd.concat([data[:2].assign(n=0, grade=[2.5, np.nan]), data])
    curve = emdx.fit_roc(padded, "grade", truth="disease", count="n", method=method).curve()
    assert curve.threshold.tolist() == [np.inf, 4, 3, 2, 1]


@given(st.lists(st.integers(0, 9), min_size=16, max_size=16), st.sampled_from([0.3, 0.6, 0.9, 1]))
def test_no_threshold_beats_a_constrained_cutoff(marker, required):
    data = pd.DataFrame({"marker": marker, "disease": [0, 1] * 8, "n": 10})
    fit = emdx.fit_roc(data, "marker", truth="disease", count="n")
    ill, well = (data.marker[data.disease == state] for state in (1, 0))
    points = [((ill >= cut).mean(), (well < cut).mean()) for cut in range(11)]
    sensitive, specific = (
        fit.cutoff(replicates=20, **{name: required}).iloc[0] for name in ("sensitivity", "specificity")
    )
    best = max((sp, se) for se, sp in points if se >= required)
    assert (sensitive.specificity, sensitive.sensitivity) == pytest.approx(best)
    best = max((se, sp) for se, sp in points if sp >= required)
    assert (specific.sensitivity, specific.specificity) == pytest.approx(best)


def test_only_likelihoods_of_the_same_score_are_compared():
    fits = [emdx.fit_roc(graded(), name, truth="disease", method="ml") for name in ("grade", "site")]
    with pytest.raises(emdx.DataError, match="cannot be compared"):
        emdx.compare_models(*fits)
    by_site = emdx.fit_roc(graded(), "grade", truth="disease", method="ml", strata="site")
    assert emdx.compare_models(fits[0], by_site).n_params.tolist() == [7, 14]


@pytest.mark.parametrize("argument", ["covariates", "propensity"])
def test_formulas_are_checked_on_complete_data_too(argument):
    with pytest.raises(emdx.DataError, match="no column 'nonexistent'"):
        emdx.fit_roc(DATA, "marker", truth="state", **{argument: "nonexistent"})
    assert codes(emdx.fit_roc(DATA, "marker", truth="state", **{argument: "other"})) == ["unused_covariates"]


@pytest.mark.parametrize(
    ("skew", "options"),
    [
        (lambda z: np.exp(2 * z), {}),
        (lambda z: -np.exp(-2 * z), {"method": "fi", "covariates": "`my marker` + {site * 2}"}),
        (lambda z: np.exp(2 * z).round(2), {"method": "ipw", "propensity": "site"}),
    ],
)
def test_a_skewed_marker_warns_with_a_formula_that_mends_it(skew, options):
    data = DATA.assign(**{"my marker": skew(DATA.marker)})
    complete = emdx.fit_roc(data, "my marker", truth="state").estimates().estimate.item()
    linear = emdx.fit_roc(data, "my marker", truth="disease", **options)
    assert abs(linear.estimates().estimate.item() - complete) > 0.03
    (warning,) = (warning for warning in linear.warnings if warning.code == "nonlinear")
    mended = emdx.fit_roc(data, "my marker", truth="disease", **options | offered(warning.message))
    assert mended.estimates().estimate.item() == pytest.approx(complete, abs=0.02)
    assert "nonlinear" not in codes(mended)
    assert "my marker" not in mended.coefficients().term.tolist()


def test_a_marker_that_is_linear_on_the_logit_seldom_warns():
    fits = (emdx.fit_roc(study(500, seed), "marker", truth="disease") for seed in range(40))
    assert sum("nonlinear" in codes(fit) for fit in fits) <= 3


def test_a_handful_of_cases_gives_a_wide_interval():
    fit = emdx.fit_roc({"score": [*range(200), 159.5], "disease": [0] * 200 + [1]}, "score", truth="disease")
    found = fit.estimates().iloc[0]
    assert (codes(fit), found.estimate, found.interval) == (["few_cases"], pytest.approx(0.8), "beta")
    # One case's rank is uniform under a useless score, so 0.8 cannot rule that out.
    assert found.lower < 0.5
    rng, covered = np.random.default_rng(0), []
    for _ in range(60):
        state = np.arange(48) < 3
        found = emdx.fit_roc({"s": rng.normal(1.2 * state), "d": state}, "s", truth="d").estimates().iloc[0]
        covered.append(found.lower <= TRUE_AUC <= found.upper)
    assert np.mean(covered) >= 0.95


def test_few_cases_in_one_group_widen_that_group_and_comparisons_there():
    data = DATA[:400].assign(site=lambda d: (d.groupby("state").cumcount() < np.where(d.state, 2, 60)) * 1)
    fit = emdx.fit_roc(data, ["marker", "other"], truth="state", strata="site")
    assert "2 diseased in group 1" in fit.warnings[0].message
    default, logit = (fit.estimates(interval=interval).eval("upper - lower") for interval in ("auto", "logit"))
    assert default[0] / logit[0] < 1.1 < default[2] / logit[2]
    assert fit.compare("marker", "other").p_value[2] > 0.15


def skewed():
    rng = np.random.default_rng(7)
    state = rng.random(3000) < 0.3
    marker = rng.normal(1.2 * state)
    verified = rng.random(3000) < 1 / (1 + np.exp(0.8 - 1.5 * marker))
    return pd.DataFrame({"x": np.exp(2 * marker), "state": state, "disease": np.where(verified, state, np.nan)})


def test_far_out_values_do_not_pass_for_separation():
    data = skewed()
    fit = emdx.fit_roc(data, "x", truth="disease", method="fi", covariates="x + I(x**2) + I(x**3)")
    assert "separation" not in codes(fit)
    seen = data.dropna()
    design = np.vander(seen.x, 4, increasing=True)
    terms = (seen.disease.to_numpy() - expit(design @ fit.coefficients().estimate.to_numpy()))[:, None] * design
    assert np.abs(terms.sum(axis=0) / np.linalg.norm(terms, axis=0)).max() < 1e-3


@pytest.mark.parametrize("formula", ["x + I(x**2)", "poly(x, 3)", "bs(x, df=3)"])
def test_a_polynomial_that_misses_the_shape_warns_too(formula):
    data = skewed()
    (warning,) = (
        w for w in emdx.fit_roc(data, "x", truth="disease", covariates=formula).warnings if w.code == "nonlinear"
    )
    mended = emdx.fit_roc(data, "x", truth="disease", **offered(warning.message))
    complete = emdx.fit_roc(data, "x", truth="state")
    assert mended.estimates().estimate.item() == pytest.approx(complete.estimates().estimate.item(), abs=0.02)
    assert "nonlinear" not in codes(mended)


@pytest.mark.parametrize("formula", ["np.log(titre)", "titre + I(titre >= 40)"])
def test_a_formula_computes_with_the_users_numbers_whatever_their_levels(formula):
    data = skewed().assign(titre=lambda d: 10 * 2 ** pd.qcut(d.x, 5, labels=False))
    plain, stated = (
        emdx.fit_roc(data, "titre", truth="disease", method="fi", covariates=formula, levels=levels)
        for levels in (None, {"titre": [10, 20, 40, 80, 160]})
    )
    assert_same(plain.coefficients(), stated.coefficients())


def test_a_high_area_from_a_dozen_cases_is_covered():
    rng, state, covered = np.random.default_rng(0), np.arange(112) < 12, []
    for _ in range(100):
        found = emdx.fit_roc({"s": rng.normal(2.326 * state), "d": state}, "s", truth="d").estimates().iloc[0]
        covered.append(found.lower <= 0.95 <= found.upper)
    assert np.mean(covered) >= 0.95


def test_a_spline_that_is_not_enough_gives_way_to_a_finer_one():
    fit = emdx.fit_roc(skewed(), "x", truth="disease", covariates="cr(np.sqrt(x + 9), df=4, constraints='center')")
    assert any("cr(np.log(x), df=6, constraints='center')" in warning.message for warning in fit.warnings)
