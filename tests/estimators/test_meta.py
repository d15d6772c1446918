"""Meta-analysis, against a likelihood that is integrated here on a plain grid, and against closed forms."""

import json
import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.special import expit, logit, logsumexp, xlogy

import emdx
from tests.helpers import assert_same, codes, hessian_errors, methods_text, row

DATA = emdx.datasets.load("ultrasound")
COUNTS = ["tp", "fp", "fn", "tn"]
ACCURACY = ["sensitivity", "specificity"]
FIRST, SECOND = (axis.reshape(-1, 1) for axis in np.meshgrid(*[np.linspace(-6, 6, 81)] * 2))
LOG_WEIGHTS = stats.norm.logpdf(FIRST) + stats.norm.logpdf(SECOND) + 2 * np.log(0.15)
FIVE = pd.DataFrame([(20, 3, 5, 40), (45, 12, 4, 70), (12, 1, 8, 33), (30, 9, 2, 51), (18, 2, 6, 60)], columns=COUNTS)


@pytest.fixture(scope="module")
def fit():
    return emdx.fit_meta(DATA)


def on_the_grid(point, shifts=(0, 0)):
    """The sensitivity and the specificity at each node, from the two means, two sds and the angle."""
    first, second, sd_a, sd_b, angle = point
    of_specificity = sd_b * (np.sin(angle) * FIRST + np.cos(angle) * SECOND)
    return expit(first + shifts[0] + sd_a * FIRST), expit(second + shifts[1] + of_specificity)


def binomial_logs(data, point, shifts=(0, 0)):
    tp, fp, fn, tn = data[COUNTS].to_numpy().T
    sensitivity, specificity = on_the_grid(point, shifts)
    return stats.binom.logpmf(tp, tp + fn, sensitivity) + stats.binom.logpmf(tn, tn + fp, specificity)


def loglik(data, point, shifts=(0, 0), study=None):
    logs = binomial_logs(data, point, shifts)
    logs = logs if study is None else logs @ pd.get_dummies(study).to_numpy(float)
    return logsumexp(logs + LOG_WEIGHTS, axis=0).sum()


def point_of(fit):
    revman = fit.revman().groupby("term", sort=False).estimate.first().to_numpy()
    return np.array([*revman[:2], *np.sqrt(revman[2:4]), np.arcsin(np.clip(revman[5], -1, 1))])


def highest(function, start):
    return -minimize(lambda at: -function(at), start, tol=1e-4).fun


def test_it_is_the_maximum_of_the_marginal_likelihood(fit):
    point = point_of(fit)
    assert fit.loglik == pytest.approx(loglik(DATA, point), abs=1e-4)
    assert highest(lambda at: loglik(DATA, at), point) < fit.loglik + 1e-4
    table, errors = fit.estimates(ACCURACY, interval="logit"), hessian_errors(lambda at: loglik(DATA, at), point)
    assert table.estimate.tolist() == pytest.approx(expit(point[:2]))
    assert table.lower.tolist() == pytest.approx(expit(point[:2] - 1.96 * errors[:2]), abs=1e-4)
    assert fit.heterogeneity().std_error[:3].tolist() == pytest.approx(errors[2:] * [1, 1, np.cos(point[4])], rel=5e-3)
    assert (fit.n_params, fit.converged, codes(fit)) == (5, True, [])


@pytest.mark.parametrize("data", [FIVE, pytest.param(DATA, marks=pytest.mark.slow)], ids=["a boundary", "inside"])
def test_the_default_limits_are_the_profiles_at_students_cut_off(data):
    fit, count = emdx.fit_meta(data), len(data)
    point, table, spreads = point_of(fit), fit.estimates("specificity"), fit.heterogeneity()
    for_studies = count * np.log1p(stats.t.ppf(0.975, count - 1) ** 2 / (count - 1))
    (cut_off,) = table.attrs["cut_offs"].values()
    assert cut_off == pytest.approx(for_studies, rel=0.15)
    assert cut_off > for_studies - 1e-9
    ends = [
        (1, logit(table.lower[0]), cut_off),
        (1, logit(table.upper[0]), cut_off),
        (2, spreads.upper[0], for_studies),
    ]
    for place, end, expected in ends:
        start = np.delete(point + np.array([0, 0, 0.2, 0.2, 0.4]), place)
        there = highest(lambda at, place=place, end=end: loglik(data, np.insert(at, place, end)), start)
        assert 2 * (fit.loglik - there) == pytest.approx(expected, abs=0.01)


def test_a_correlation_of_minus_one_is_a_boundary_with_an_interval():
    fit = emdx.fit_meta(FIVE)
    correlation = row(fit.heterogeneity(), "correlation")
    assert (correlation.estimate, correlation.lower, codes(fit)) == (-1, -1, ["boundary"])
    assert np.isnan(correlation.std_error)
    assert correlation.upper > -0.9
    assert fit.hsroc().set_index("term").estimate["var_alpha"] == 0


def test_studies_that_are_alike_have_no_spread_and_no_curve():
    data = pd.DataFrame(np.outer([1, 2, 3, 4, 5], [16, 5, 4, 45]), columns=COUNTS)
    fit, pooled = emdx.fit_meta(data), emdx.two_by_two(**data.sum())
    assert_same(fit.estimates(ACCURACY, interval="logit"), pooled.estimates(ACCURACY, interval="logit"), 1e-5)
    table = fit.heterogeneity()
    assert table[["estimate", "lower"]][:2].to_numpy().tolist() == [[0, 0], [0, 0]]
    assert (table.upper[:2] > 0.1).all()
    assert table.loc[2, ["lower", "upper"]].tolist() == [-1, 1]
    # The pooled table's interval would be too sure.
    assert (fit.estimates(ACCURACY).lower < pooled.estimates(ACCURACY).lower).all()
    with pytest.raises(emdx.DataError, match="Report the summary point"):
        fit.hsroc()


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.integers(1, 60)] * 4), min_size=1, max_size=3))
def test_a_fixed_structure_is_the_pooled_table(tables):
    data = pd.DataFrame(tables, columns=COUNTS)
    if len(data) > 1 and (2 * data.iloc[[0, -1]] == data.sum()).all(axis=1).any():
        return
    measures = [*ACCURACY, "dor", "youden"]
    fits = emdx.fit_meta(data, structure="fixed"), emdx.two_by_two(**data.sum())
    assert_same(*(fit.estimates(measures, interval="logit") for fit in fits), 1e-3)


def test_exchanging_the_states_exchanges_the_measures(fit):
    other = emdx.fit_meta(DATA, columns={"tp": "tn", "tn": "tp", "fp": "fn", "fn": "fp"})
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-4)
    assert_same(other.estimates(ACCURACY[::-1]), fit.estimates(ACCURACY), 1e-4)


def test_with_no_false_negative_the_interval_is_one_sided():
    data = FIVE.assign(fn=0)
    fit = emdx.fit_meta(data)
    found = row(fit.estimates(), "sensitivity")
    assert (found.estimate, found.upper, "separation" in codes(fit)) == (1, 1, True)
    assert 0.95 < found.lower < 0.05 ** (1 / data.tp.sum())
    assert "The spread of logit sensitivity was held at 0" in " ".join(fit.summary().split())


def test_a_study_with_no_diseased_adds_to_the_specificity():
    more = pd.concat([DATA, pd.DataFrame([{"study": "S", "tp": 0, "fn": 0, "fp": 40, "tn": 60}])], ignore_index=True)
    fit = emdx.fit_meta(more)
    assert fit.loglik == pytest.approx(loglik(more, point_of(fit)), abs=1e-4)
    assert np.isnan(fit.studies().sensitivity.iloc[-1])
    assert "In 1 table, nobody was diseased" in " ".join(fit.summary().split())


PAIRED = pd.concat([FIVE.assign(scan="a"), (FIVE + np.array([-3, 1, 3, -1])).assign(scan="b")]).reset_index(
    names="study"
)


def test_the_rows_of_one_study_share_its_effects():
    fit = emdx.fit_meta(PAIRED, "study", "scan")
    slopes = fit.coefficients().estimate[[1, 3]].to_numpy()
    shifts = np.outer(slopes, PAIRED.scan == "b")
    assert fit.loglik == pytest.approx(loglik(PAIRED, point_of(fit), shifts, PAIRED.study), abs=1e-4)
    assert "5 studies, which gave 10 tables" in " ".join(fit.summary().split())
    difference, alone = fit.compare("a", "b", interval="profile"), fit.estimates(ACCURACY).estimate
    assert difference.estimate.tolist() == pytest.approx(alone[:2].to_numpy() - alone[2:])
    tests = fit.likelihood_ratio_tests().set_index("equation")
    assert difference.p_value.tolist() == pytest.approx(tests.chi_squared_p_value[ACCURACY], abs=2e-3)
    assert tests.statistic["both"] == pytest.approx(2 * (fit.loglik - emdx.fit_meta(PAIRED, "study").loglik), abs=1e-4)


def test_a_covariate_moves_both_logits():
    fit, by_test = emdx.fit_meta(DATA, covariates="operator"), emdx.fit_meta(DATA, test="operator")
    at = {"operator": ["clinician", "radiologist"]}
    assert fit.loglik == pytest.approx(by_test.loglik)
    assert_same(fit.estimates(ACCURACY, at=at), by_test.estimates(ACCURACY), 1e-4)
    assert_same(fit.coefficients(), by_test.coefficients(), 1e-3)
    logits = logit(fit.estimates("sensitivity", at=at).estimate)
    assert fit.estimates("sensitivity").estimate[0] == pytest.approx(expit(logits.mean()))
    assert fit.likelihood_ratio_tests().p_value[1] == pytest.approx(
        by_test.compare("clinician", "radiologist").p_value[0], abs=5e-4
    )
    assert emdx.compare_models(emdx.fit_meta(DATA), fit).n_params.tolist() == [5, 7]


UNVERIFIED = FIVE.assign(unverified_negative=[0, 150, 40, 0, 90], unverified_positive=[0, 10, 0, 0, 3])


@pytest.mark.parametrize(
    ("data", "reference"),
    [(UNVERIFIED, (1, 1)), (FIVE, (0.9, 0.97)), (UNVERIFIED, (0.9, 0.97))],
    ids=["part", "errs", "both"],
)
def test_each_study_has_a_free_prevalence(data, reference):
    fit = emdx.fit_meta(data, reference=reference, structure="independent")
    counts = data.reindex(columns=[*COUNTS, *UNVERIFIED.columns[:3:-1]], fill_value=0).to_numpy().T

    def whole(at):
        (sensitivity, specificity), prevalence = on_the_grid([*at[:4], 0]), expit(at[4:])
        ill = prevalence * np.array([sensitivity, 1 - sensitivity])
        well = (1 - prevalence) * np.array([1 - specificity, specificity])
        (tp, fn), (fp, tn) = (
            reference[0] * ill + (1 - reference[1]) * well,
            (1 - reference[0]) * ill + reference[1] * well,
        )
        logs = xlogy(counts[:, None], [tp, fp, fn, tn, tp + fp, fn + tn]).sum(axis=0)
        return logsumexp(logs + LOG_WEIGHTS, axis=0).sum()

    point = point_of(fit)[:4]
    prevalences = minimize(lambda at: -whole(np.r_[point, at]), np.full(5, -0.7), tol=1e-4).x
    assert (fit.loglik, fit.n_params) == (pytest.approx(whole(np.r_[point, prevalences]), abs=1e-4), 9)
    errors = fit.revman().estimate[6:8]
    assert errors.tolist() == pytest.approx(hessian_errors(whole, np.r_[point, prevalences])[:2], rel=5e-3)


def test_each_studys_own_estimates_are_exact_or_corrected():
    table = emdx.fit_meta(UNVERIFIED).studies()
    exact = stats.binomtest(20, 25).proportion_ci()
    assert table.loc[0, ["sensitivity", "sensitivity_lower", "sensitivity_upper"]].tolist() == pytest.approx(
        [0.8, *exact]
    )
    cells = {"scan": [1, 1, 0, 0, 1, 0], "disease": [1, 0, 1, 0, None, None], "n": [45, 12, 4, 70, 10, 150]}
    alone = emdx.fit_verification(cells, "scan", truth="disease", count="n").estimates(
        "sensitivity", interval="profile"
    )
    expected = alone.loc[0, ["estimate", "lower", "upper"]].tolist()
    assert table.loc[1, ["sensitivity", "sensitivity_lower", "sensitivity_upper"]].tolist() == pytest.approx(
        expected, abs=1e-4
    )


def test_shrunken_estimates_and_weights(fit):
    table, point = fit.studies(), point_of(fit)
    logs = binomial_logs(DATA, point) + LOG_WEIGHTS
    means = (np.exp(logs - logsumexp(logs, axis=0)) * logit(on_the_grid(point)[0])).sum(axis=0)
    assert table.shrunken_sensitivity.tolist() == pytest.approx(expit(means), abs=1e-4)
    assert table.sensitivity_weight.sum() == pytest.approx(100)
    # With no spread, a weight is the study's share of the diseased.
    diseased = DATA.tp + DATA.fn
    fixed = emdx.fit_meta(DATA, structure="fixed").studies()
    assert fixed.sensitivity_weight.tolist() == pytest.approx(100 * diseased / diseased.sum())


def test_influence_is_the_fit_without_that_study(fit, monkeypatch):
    table = fit.influence()
    without = emdx.fit_meta(DATA.drop(15)).estimates(ACCURACY, interval="logit").estimate
    assert table.loc[15, ACCURACY].tolist() == pytest.approx(without, abs=1e-4)
    monkeypatch.setattr("emdx.estimators.meta.by_study.MANY_STUDIES", 10)
    assert_same(fit.influence(), table, 0.002, ACCURACY)


def test_the_curve_and_its_area_follow_from_the_hsroc_parameters(fit):
    first, second, sd_a, sd_b, angle = point_of(fit)
    root, terms = np.sqrt(sd_b / sd_a), fit.hsroc().set_index("term").estimate
    expected = [root * first + second / root, (root * first - second / root) / 2, np.log(sd_b / sd_a)]
    assert terms.tolist() == pytest.approx(
        [*expected, 2 * sd_a * sd_b * (1 + np.sin(angle)), sd_a * sd_b * (1 - np.sin(angle)) / 2]
    )

    def height(rate):
        return expit(first - sd_a / sd_b * (logit(1 - rate) - second))

    curve, rates = fit.curve(), DATA.fp / (DATA.fp + DATA.tn)
    assert curve.sensitivity.tolist() == pytest.approx(height(curve.false_positive_rate))
    assert curve.false_positive_rate.iloc[[0, -1]].tolist() == pytest.approx([rates.min(), rates.max()])
    areas = fit.auc()
    assert areas.estimate.tolist() == pytest.approx(
        [quad(height, rates.min(), rates.max())[0], quad(height, 0, 1)[0]], abs=1e-5
    )
    assert [warning["code"] for warning in areas.attrs["warnings"]] == ["extrapolated"]


def test_the_textbook_prediction_interval(fit):
    revman = fit.revman().set_index("term").estimate
    reach = stats.t.ppf(0.975, 16) * np.sqrt(revman["Var(logitSe)"] + revman["SE(E(logitSe))"] ** 2)
    textbook, default = (row(fit.heterogeneity(interval=name), "new_study_sensitivity") for name in ("logit", "auto"))
    assert [textbook.lower, textbook.upper] == pytest.approx(expit(revman["E(logitSe)"] + np.array([-reach, reach])))
    assert textbook.lower - 0.05 < default.lower < textbook.lower


def test_deeks_test_is_a_weighted_regression(fit):
    from statsmodels.api import WLS, add_constant

    size = 4 * (DATA.tp + DATA.fn) * (DATA.fp + DATA.tn) / DATA[COUNTS].sum(axis=1)
    theirs = WLS(np.log(DATA.tp * DATA.tn / DATA.fp / DATA.fn), add_constant(size**-0.5), weights=size).fit()
    ours = fit.funnel_asymmetry().iloc[0]
    assert [ours.slope, ours.std_error, ours.p_value] == pytest.approx(
        [theirs.params[0], theirs.bse[0], theirs.pvalues[0]]
    )


def test_what_depends_on_the_prevalence_needs_one(fit):
    sensitivity, specificity = fit.estimates(ACCURACY).estimate
    people = fit.expected_results(0.2).set_index("outcome").estimate
    assert people.tolist() == pytest.approx(
        [200 * sensitivity, 200 * (1 - sensitivity), 800 * specificity, 800 * (1 - specificity)]
    )
    with pytest.raises(emdx.DataError, match="no one prevalence") as refusal:
        fit.estimates("ppv")
    assert "prevalence=0.1" in str(refusal.value)
    ppv = fit.estimates("ppv", prevalence=0.2).estimate[0]
    assert ppv == pytest.approx(people["true positives"] / (people["true positives"] + people["false positives"]))


def test_too_few_studies_simplify_the_structure_or_are_refused():
    fit = emdx.fit_meta(FIVE[:3])
    assert {"simplified", "few_studies"} <= set(codes(fit))
    assert fit.loglik == emdx.fit_meta(FIVE[:3], structure="independent").loglik
    assert "independent and normal" in fit._analysis.description.method
    with pytest.raises(emdx.NotIdentifiedError, match="pass structure='fixed'"):
        emdx.fit_meta(FIVE[:1])
    assert emdx.fit_meta(FIVE[:1], structure="fixed").estimates().estimate[0] == pytest.approx(0.8)


@pytest.mark.slow
def test_with_two_studies_a_ratios_profile_follows_both_ridges():
    """The limits are from a search over a grid of all four parameters."""
    data = pd.DataFrame([(20, 5, 4, 50), (30, 12, 15, 60)], columns=COUNTS)
    table = emdx.fit_meta(data).estimates(["lr_positive", "lr_negative"])
    assert [table.lower[0], table.upper[1]] == pytest.approx([0.076, 3.5], rel=0.05)


def test_a_subgroups_curve_runs_over_its_own_studies():
    fit, by_test = emdx.fit_meta(DATA, covariates="operator"), emdx.fit_meta(DATA, test="operator")
    at = {"operator": ["clinician", "radiologist"]}
    assert_same(fit.auc(at=at), by_test.auc(), 1e-4, ["lowest_rate", "highest_rate", "estimate"])
    assert_same(fit.revman(at=at), by_test.revman(), 1e-3, ["estimate"])
    assert len(fit.to_dict(at=at)["new_study"]) == 4


def test_counts_are_found_by_name(fit):
    shuffled = DATA[["tn", "fn", "tp", "fp"]].rename(columns=str.upper)
    renamed = DATA.rename(columns={"tp": "hits"})
    for other in (
        emdx.fit_meta(shuffled),
        emdx.fit_meta(renamed, columns={"tp": "hits"}),
        emdx.fit_meta(renamed, columns={"hits": "TP"}),
    ):
        assert other.loglik == fit.loglik


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (FIVE.assign(fp=[3, -1, 1, 9, 2]), {}, "'fp', the row with index 1: -1 is negative"),
        (FIVE.assign(tp=[20, 45, 12.5, 30, 18]), {}, "index 2: 12.5 is not a whole number"),
        (FIVE.assign(tn=[40, 70, 33, None, 60]), {}, "index 3: the count is blank"),
        (FIVE.rename(columns={"fn": "c"}), {}, "no column 'fn'"),
        (FIVE.mask(FIVE.tp == 12, 0), {}, "index 2, all four counts are 0"),
        (pd.concat([FIVE, FIVE.sum().to_frame().T], ignore_index=True), {}, "grand total"),
        (FIVE.assign(tp=0, fn=0), {}, "No table has a diseased subject"),
        (FIVE, {"columns": {"tp": "fp"}}, "named twice"),
        (FIVE, {"reference": (85, 97)}, "not 95"),
        (DATA, {"reference": (0.7, 0.7)}, "it called 26%"),
        (FIVE.assign(unverified_negatives=9), {}, "looks like unverified"),
        (FIVE.assign(year=[1, 2, None, 4, 5]), {"covariates": "year"}, "or delete those rows"),
        (FIVE, {"structure": "random"}, "cannot be 'random'"),
        (FIVE.assign(year=2000), {"covariates": "year"}, "year cannot be told"),
        (PAIRED, {"test": "scan", "covariates": "scan"}, "which is in test="),
        (pd.concat([FIVE] * 2001), {}, "up to 10,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(data, options, words):
    with pytest.raises(emdx.EmdxError, match=words):
        emdx.fit_meta(data, **options)


def test_doubtful_input_is_warned_of():
    assert "identical_rows" in codes(emdx.fit_meta(pd.concat([FIVE, FIVE[1:2]])))
    assert "reversed" in codes(emdx.fit_meta(FIVE, columns={"tp": "fn", "fn": "tp", "fp": "tn", "tn": "fp"}))
    (warning,) = (each for each in emdx.fit_meta(PAIRED, test="scan").warnings if each.code == "repeated_studies")
    assert "pass study='study' (--study study)" in warning.message


def test_the_report_has_it_all(fit, tmp_path):
    page = fit.report(tmp_path / "meta.html").read_text()
    titles = (
        "Heterogeneity",
        "Results per 1,000",
        "Influence of each",
        "Funnel-plot",
        "HSROC",
        "Area under",
        "For RevMan",
    )
    assert all(title in page for title in titles)
    assert page.count("<figure") == 3
    assert "The 95% prediction interval for a new study was" in page
    assert all(
        words in methods_text(fit, tmp_path) for words in ("18 studies", "Chu and Cole, 2006", "G ln(1 + t^2 / df)")
    )
    assert_same(pickle.loads(pickle.dumps(fit)).estimates(), fit.estimates())


MIXED = pd.concat([UNVERIFIED.assign(scan="a"), PAIRED[5:].set_index("study")]).fillna(0).reset_index(names="study")
MIXED = MIXED.assign(year=2000 + MIXED.study**2, study="$" + MIXED.study.astype(str) + "<b>$")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "test", "covariates", "reference"),
    list(product(["correlated", "fixed"], [None, "scan"], [None, "year"], [None, (0.95, 0.98)])),
)
def test_every_option_works_with_the_others(structure, test, covariates, reference, tmp_path):
    fit = emdx.fit_meta(MIXED, "study", test, covariates, reference, structure)
    options = {"prevalence": (20, 200), "level": 0.9} | ({"at": {"year": [2001, 2010]}} if covariates else {})
    table = pd.DataFrame(fit.to_dict(**options)["estimates"])
    assert fit.converged
    assert ((table.lower <= table.estimate) & (table.estimate <= table.upper.fillna(np.inf))).all()
    assert "<b>$" not in fit.report(tmp_path / "meta.html", **options).read_text()


@pytest.mark.slow
def test_the_bootstrap_resamples_studies(fit):
    found, wald = (
        fit.estimates(ACCURACY, interval="bootstrap", replicates=300),
        fit.estimates(ACCURACY, interval="wald"),
    )
    assert found.std_error.tolist() == pytest.approx(wald.std_error, rel=0.2)


@pytest.mark.parametrize(
    "method", ["predict", "bounds", "bias", "best_rule", "roc", "goodness_of_fit", "combine", "likelihood"]
)
def test_what_needs_subjects_is_refused(fit, method):
    with pytest.raises(emdx.DataError):
        getattr(fit, method)()


def test_from_the_command_line(cli, fit, tmp_path):
    DATA.rename(columns={"tp": "hits"}).to_csv(tmp_path / "studies.csv", sep=";", index=False)
    flags = "--column tp=hits --study study --studies --influence --funnel --hsroc --auc --revman --json".split()
    result = json.loads(cli("meta", tmp_path / "studies.csv", *flags, "--output", tmp_path / "meta.xlsx")[1])
    assert (result["loglik"], result["n_studies"], len(result["studies"])) == (pytest.approx(fit.loglik), 18, 18)
    assert {"heterogeneity", "influence", "funnel_asymmetry", "hsroc", "areas", "revman"} <= result.keys()
    assert {"Estimates", "Heterogeneity", "Studies", "Methods"} <= set(pd.ExcelFile(tmp_path / "meta.xlsx").sheet_names)


def test_a_reference_that_errs_less_than_is_stated_is_named_as_the_cause_of_a_perfect_test():
    # It called 125 of the 152 who tested positive diseased, which a sensitivity of 0.7 cannot give.
    fit = emdx.fit_meta(FIVE, reference=(0.7, 0.75))
    conflict = next(warning for warning in fit.warnings if warning.code == "accuracy_conflict")
    assert "Among those who tested positive, it called 82%" in str(conflict)
    assert "accuracy_conflict" not in codes(emdx.fit_meta(FIVE, reference=(0.9, 0.95)))


def test_a_profile_that_fails_in_place_of_a_logit_interval_offers_the_default():
    fit = emdx.fit_meta(FIVE, reference=(0.7, 0.75))
    assert "Leave out interval=" in str(fit.estimates(ACCURACY, interval="logit").attrs["warnings"])
    assert fit.estimates(ACCURACY).lower.notna().all()
