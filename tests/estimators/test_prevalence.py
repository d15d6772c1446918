"""True prevalence, against Rogan and Gladen's formulas; and two different references."""

import ast
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit
from scipy.stats import binom

import emdx
from tests.helpers import Z, assert_same, codes

PANELS = {"sensitivity": (103, 122), "specificity": (399, 401)}


def fit_of(positive, tested, **options):
    return emdx.fit_prevalence({"test": [1, 0], "n": [positive, tested - positive]}, "test", count="n", **options)


def said(fit):
    return " ".join(fit.summary().split())


@settings(max_examples=8)
@given(st.integers(300, 600), st.integers(70, 99), st.integers(160, 199), st.sampled_from([None, emdx.Survey()]))
def test_it_is_rogan_and_gladens_estimate_with_their_variance(positive, right, clear, survey):
    fit = fit_of(positive, 1000, sensitivity=(right, 100), specificity=(clear, 200), survey=survey)
    apparent, se, sp = positive / 1000, right / 100, clear / 200
    true = (apparent + sp - 1) / (se + sp - 1)
    of_panels = true**2 * se * (1 - se) / 100 + (1 - true) ** 2 * sp * (1 - sp) / 200
    total = apparent * (1 - apparent) / (999 if survey else 1000) + of_panels
    found = fit.estimates("prevalence", interval="wald").iloc[0]
    assert [found.estimate, found.std_error] == pytest.approx([true, total**0.5 / (se + sp - 1)])
    assert f"About {of_panels / total:.0%} of its variance" in fit._analysis.description.notes[0]


def test_it_is_the_latent_model():
    data = {"test": [1, 0], "n": [50, 3280]}
    validated = emdx.fit_latent(data, "test", count="n", validation={"test": PANELS})
    assert_same(fit_of(50, 3330, **PANELS).estimates(), validated.estimates())
    known = emdx.fit_latent(data, "test", count="n", known={"test": (0.8, 0.995)})
    fit = fit_of(50, 3330, sensitivity=0.8, specificity=0.995)
    assert_same(fit.estimates(), known.estimates())
    assert fit.estimates("ppv").estimate.item() == pytest.approx(0.8 * known.estimates().estimate.item() / (50 / 3330))


def test_nobody_is_called_verified(tmp_path):
    fit = pickle.loads(pickle.dumps(fit_of(50, 3330, sensitivity=0.8, specificity=(399, 401))))
    assert "verif" not in (fit.summary() + fit.report(tmp_path / "report.html").read_text()).lower()
    assert "tested positive, is 1.5%. The true prevalence is 1.3%" in said(fit)


@pytest.mark.parametrize(("positive", "end"), [(6, 0), (148, 1)])
@pytest.mark.parametrize("survey", [None, emdx.Survey()])
def test_an_estimate_at_an_end_is_explained_and_has_one_side(positive, end, survey):
    fit = fit_of(positive, 151, sensitivity=0.964, specificity=0.927, survey=survey)
    found = fit.estimates().iloc[0]
    assert (found.estimate, [found.lower, found.upper][end], np.isnan(found.std_error)) == (end, end, True)
    assert 0.01 < found.upper - found.lower < 0.08
    assert codes(fit) == ["boundary"]
    assert f"estimated as {end}" in said(fit)


def test_far_fewer_positives_than_false_positives_warns():
    assert "accuracy_conflict" in codes(fit_of(20, 3000, sensitivity=0.9, specificity=0.95))
    assert "accuracy_conflict" not in codes(fit_of(20, 3000, sensitivity=0.9, specificity=(19, 20)))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"survey": emdx.Survey()}, {"prevalence": "x"}])
@pytest.mark.parametrize("panels", [((7, 10), (6, 10)), ((4, 10), (5, 10)), (0.6, (7, 12))])
def test_a_test_that_may_be_chance_leaves_the_whole_range(options, panels):
    data = {"test": [1, 0, 1, 0], "x": [0, 0, 1, 1], "n": [2500, 2500, 2700, 2300]}
    fit = emdx.fit_prevalence(data, "test", count="n", sensitivity=panels[0], specificity=panels[1], **options)
    assert "weak_validation" in codes(fit)
    assert fit.estimates("prevalence", interval="logit")[["lower", "upper"]].to_numpy().tolist() == [[0, 1]]


@pytest.mark.parametrize("false_positives", [1, 2, 4, 8])
def test_the_beta_interval_reaches_about_as_low_as_the_profile(false_positives):
    panels = {"sensitivity": (104, 122), "specificity": (400 - false_positives, 400)}
    beta, profile = (fit_of(80, 3000, **panels, survey=own).estimates().lower[0] for own in (emdx.Survey(), None))
    assert beta == pytest.approx(profile, abs=0.0015)


def test_pooling_keeps_what_the_validation_leaves_open():
    for panels in (PANELS, {"sensitivity": (4, 6), "specificity": (5, 6)}):
        fits = [fit_of(positive, 3330, **panels) for positive in (50, 51)]
        pooled, own = emdx.pool(fits, "prevalence").iloc[0], fits[1].estimates().iloc[0]
        assert pooled.lower == 0
        assert pooled.upper >= own.upper
    with pytest.raises(emdx.DataError, match="survey"):
        emdx.pool([fit_of(50, 3330, **PANELS, survey=own) for own in (None, emdx.Survey())])


def test_groups_that_are_held_at_nought_do_not_bias_the_overall_estimate():
    positive = np.array([0, 1, 1, 2, 3, 4, 5, 8])
    data = {"group": np.tile(np.arange(8), 2), "test": np.repeat([1, 0], 8), "n": [*positive, *(100 - positive)]}
    options = {"count": "n", "sensitivity": 0.73, "specificity": 0.98}
    grouped, pooled = (emdx.fit_prevalence(data, "test", population=name, **options) for name in ("group", None))
    table = grouped.estimates("prevalence")
    assert table.estimate[0] == pytest.approx((0.03 - 0.02) / 0.71)
    assert table.estimate[0] < table.estimate[1:].mean()
    assert_same(table[:1], pooled.estimates("prevalence"), 1e-6)
    assert "overall prevalence is from the pooled table" in " ".join(grouped.summary().split())


def three_tests_in_ten_groups(prevalence):
    rng = np.random.default_rng(5)
    diseased = rng.random(2000) < prevalence
    data = pd.DataFrame(1 * (rng.random((2000, 3)) < np.where(diseased, 0.6, 0.04)[:, None]), columns=list("abc"))
    return data.assign(group=np.arange(2000) % 10)


KNOWN = dict.fromkeys("abc", (0.6, 0.96))


@pytest.mark.parametrize("grouping", [{"population": "group"}, {"prevalence": "C(group)"}])
def test_with_several_known_tests_groups_at_nought_do_not_bias_the_overall_estimate(grouping):
    data = three_tests_in_ten_groups(0.004)
    positives = data[list("abc")].sum(axis=1)
    ill, well = binom.pmf(positives, 3, 0.6), binom.pmf(positives, 3, 0.04)
    pooled = minimize_scalar(lambda p: -np.log(p * ill + (1 - p) * well).sum(), bounds=(0, 1), options={"xatol": 1e-9})
    grouped, plain = (emdx.fit_latent(data, list("abc"), known=KNOWN, **given) for given in (grouping, {}))
    table = grouped.estimates("prevalence")
    assert table.estimate[0] == pytest.approx(pooled.x, abs=1e-6)
    assert_same(table[:1], plain.estimates("prevalence"), 1e-6)
    assert "pooled_estimate" in table.attrs["rules"]


def test_a_separated_formula_with_several_known_tests_has_the_pooled_tables_overall_interval():
    data = three_tests_in_ten_groups(0.004).assign(age=np.arange(2000) % 7)
    plain, separated = (
        emdx.fit_latent(data, list("abc"), known=KNOWN, prevalence=formula) for formula in (None, "C(group) + age")
    )
    assert "separation" in codes(separated)
    expected, found = (fit.estimates("prevalence").iloc[0] for fit in (plain, separated))
    assert (found.lower, found.upper) == pytest.approx((expected.lower, expected.upper), abs=1e-6)


def test_several_tests_are_not_pooled_if_no_group_is_on_a_boundary():
    fit = emdx.fit_latent(three_tests_in_ten_groups(0.2), list("abc"), known=KNOWN, population="group")
    table = fit.estimates("prevalence")
    assert table.estimate[0] == pytest.approx(table.estimate[1:].mean())
    assert not any(rule.startswith("pooled") for rule in table.attrs["rules"])


@pytest.mark.parametrize(
    ("known", "blanks", "warns"), [(KNOWN, 0, False), (KNOWN, 50, True), ({"a": (0.6, 0.96)}, 0, True)]
)
def test_the_boundary_warning_tells_of_the_groups_bias_if_no_pooled_table_removes_it(known, blanks, warns):
    data = three_tests_in_ten_groups(np.where(np.arange(2000) % 10 < 2, 0.4, 0))
    data["c"] = data.c.mask(data.index < blanks)
    fit = emdx.fit_latent(data, list("abc"), known=known, population="group")
    (boundary,) = (str(warning) for warning in fit.warnings if warning.code == "boundary")
    assert ("can bias the overall prevalence" in boundary) == warns
    assert ("pooled_estimate" in fit.estimates("prevalence").attrs["rules"]) != warns


def mostly_free_herds(tests, herds=20):
    """Herds of 50, of which two have a prevalence of 0.3 and the rest have none."""
    rng, herd = np.random.default_rng(3), np.arange(herds).repeat(50)
    diseased = rng.random(len(herd)) < np.where(herd < 2, 0.3, 0)
    positive = rng.random((len(herd), len(tests))) < np.where(diseased, 0.8, 0.1)[:, None]
    return pd.DataFrame(1 * positive, columns=list(tests)).assign(herd=herd)


@pytest.mark.parametrize(
    ("herds", "grouping"),
    [(20, {"population": "herd"}), (70, {"population": "herd"}), (10, {"prevalence": "C(herd)"})],
)
def test_with_estimated_accuracies_the_overall_lower_limit_is_that_of_a_fit_without_groups(herds, grouping):
    data = mostly_free_herds("abc", herds)
    grouped, plain = (emdx.fit_latent(data, list("abc"), **given) for given in (grouping, {}))
    table, pooled = grouped.estimates("prevalence"), plain.estimates("prevalence").iloc[0]
    assert table.lower[0] == pytest.approx(pooled.lower, abs=1e-5)
    assert table.upper[0] < pooled.upper
    assert table.estimate[0] == pytest.approx(grouped.estimates("prevalence", interval="logit").estimate[0])
    assert table.estimate[0] != pytest.approx(pooled.estimate, rel=0.01)
    assert "lower limit is the lesser of its own and that of a fit without the groups" in " ".join(
        grouped.summary().split()
    )


def test_groups_at_one_move_the_upper_limit_as_groups_at_nought_move_the_lower():
    data = mostly_free_herds("abc")
    mirrored = data.assign(**{test: 1 - data[test] for test in "abc"})
    low, high = (
        emdx.fit_latent(one, list("abc"), population="herd").estimates("prevalence") for one in (data, mirrored)
    )
    assert (high.lower[0], high.upper[0]) == pytest.approx((1 - low.upper[0], 1 - low.lower[0]), abs=1e-4)


def test_a_textbook_interval_ignores_the_fit_without_groups():
    fit = emdx.fit_latent(mostly_free_herds("abc"), list("abc"), population="herd")
    default, textbook = (fit.estimates("prevalence", interval=name) for name in ("auto", "profile"))
    assert default.lower[0] < textbook.lower[0]
    assert "lower_without_groups" in set(default.attrs["rules"]) - set(textbook.attrs.get("rules", ()))


def test_standardising_to_the_samples_own_sizes_keeps_the_lower_limit_without_groups():
    fit = emdx.fit_latent(mostly_free_herds("abc"), list("abc"), population="herd")
    overall, standardised = (
        fit.estimates("prevalence", standard=sizes) for sizes in (None, dict.fromkeys(range(20), 1))
    )
    assert standardised.lower[0] == pytest.approx(overall.lower[0], rel=0.02)


@pytest.mark.parametrize(
    ("tests", "allowance"), [("ab", "does not allow for that bias"), ("abc", "allows for that bias")]
)
def test_the_separation_warning_tells_of_the_bias_from_a_formulas_categories(tests, allowance):
    fit = emdx.fit_latent(mostly_free_herds(tests, 10), list(tests), prevalence="C(herd)")
    (separation,) = (str(warning) for warning in fit.warnings if warning.code == "separation")
    assert allowance in separation


def test_beside_a_continuous_covariate_the_separation_warning_tells_of_the_populations_bias():
    data = mostly_free_herds("abc", 6).assign(age=np.arange(300) % 7)
    fit = emdx.fit_latent(data, list("abc"), population="herd", prevalence="age")
    (separation,) = (str(warning) for warning in fit.warnings if warning.code == "separation")
    assert "does not allow for that bias" in separation


@pytest.mark.parametrize(("tests", "column"), [("ab", "herd"), ("abc", "the farmer's herd")])
def test_the_random_effect_that_the_boundary_warning_offers_works_when_pasted(tests, column):
    data = mostly_free_herds(tests).rename(columns={"herd": column})
    apart = emdx.fit_latent(data, list(tests), population=column)
    (boundary,) = (str(warning) for warning in apart.warnings if warning.code == "boundary")
    assert ("does not allow for that bias" in boundary) == (tests == "ab")
    formula = ast.literal_eval(re.search("use prevalence=(.*) in place of", boundary)[1])
    drawn = emdx.fit_latent(data, list(tests), prevalence=formula)
    assert drawn.estimates("prevalence").estimate[0] < apart.estimates("prevalence").estimate[0]


@pytest.mark.parametrize(("herds", "options"), [(4, {}), (20, {"survey": emdx.Survey()})])
def test_no_random_effect_is_offered_for_a_few_groups_or_where_it_would_be_refused(herds, options):
    fit = emdx.fit_latent(mostly_free_herds("abc", herds), list("abc"), population="herd", **options)
    (boundary,) = (str(warning) for warning in fit.warnings if warning.code == "boundary")
    assert "can bias the overall prevalence" in boundary
    assert "random effect" not in boundary


@pytest.mark.parametrize("survey", [None, emdx.Survey()])
def test_groups_that_are_held_at_nought_do_not_invent_a_prevalence_in_another(survey):
    positive = np.array([14, 3, 4, 4, 5, 6])
    data = pd.DataFrame({"group": [*range(6)] * 2, "test": np.repeat([1, 0], 6), "n": [*positive, *(400 - positive)]})
    options = {"count": "n", "sensitivity": (170, 200), "specificity": (294, 300), "survey": survey}
    fit = emdx.fit_prevalence(data, "test", population="group", **options)
    default, logit_interval = (fit.estimates("prevalence", interval=name).iloc[1] for name in ("auto", "logit"))
    alone = emdx.fit_prevalence(data[data.group == 0], "test", **options).estimates("prevalence").iloc[0]
    assert default.lower == alone.lower == 0 < logit_interval.lower
    assert default.upper >= alone.upper - 1e-4


def test_groups_and_odds_ratios_are_corrected():
    data = {"test": [1, 0, 1, 0], "old": [0, 0, 1, 1], "n": [140, 860, 300, 700]}
    options = {"count": "n", "sensitivity": 0.9, "specificity": 0.95}
    apparent = np.array([0.14, 0.3])
    true = (apparent - 0.05) / 0.85
    by_group = emdx.fit_prevalence(data, "test", population="old", **options).to_dict()
    assert [own["estimate"] for own in by_group["estimates"]] == pytest.approx([true.mean(), *true])
    assert [own["estimate"] for own in by_group["apparent_prevalence"]] == pytest.approx([0.22, *apparent])
    (ratio,) = emdx.fit_prevalence(data, "test", prevalence="old", **options).to_dict()["odds_ratios"]
    assert ratio["odds_ratio"] == pytest.approx(np.exp(np.diff(logit(true))[0]))

    def fall(young, odds_ratio):
        positive = 0.05 + 0.85 * expit(young + np.log([1, odds_ratio]))
        return (binom.logpmf([140, 300], 1000, apparent) - binom.logpmf([140, 300], 1000, positive)).sum()

    falls = [minimize_scalar(fall, (-3, -1), args=(ratio[end],)).fun for end in ("lower", "upper")]
    assert falls == pytest.approx([Z**2 / 2] * 2, abs=1e-3)


def test_the_command_takes_numbers_or_a_file(cli, tmp_path):
    flags = ["--sensitivity", "103/122", "--specificity", "0.995", "--json"]
    expected = fit_of(50, 3330, sensitivity=(103, 122), specificity=0.995).to_dict()
    (tmp_path / "sera.csv").write_text("test,n\n1.2,50\n0.1,3280\n")
    of_file = tmp_path / "sera.csv", "--test", "test", "--count", "n", "--positive", "test>0.5"
    for given_data in (("--positive", 50, "--tested", 3330), of_file):
        assert json.loads(cli("prevalence", *given_data, *flags)[1]) == expected
    for faulty in (
        ("--positive", 50),
        ("--positive", 50, "--tested", 5),
        ("--positive", 5, "--tested", 50, "--weights", "w"),
    ):
        assert cli("prevalence", *faulty, *flags)[0] == 2


def test_two_different_references_are_each_corrected_within_their_result():
    """Positives get a biopsy, and negatives a follow-up that misses three in ten."""
    data = {
        "scan": [1, 1, 0, 0],
        "biopsy": [1, 0, None, None],
        "follow_up": [None, None, 1, 0],
        "n": [160, 90, 43, 707],
    }
    fit = emdx.fit_latent(data, ["scan", "follow_up"], truth="biopsy", count="n", known={"follow_up": (0.7, 0.98)})
    missed = 750 * (43 / 750 - 0.02) / (0.7 - 0.02)
    found = fit.estimates(["sensitivity", "specificity"]).estimate
    assert found.tolist() == pytest.approx([160 / (160 + missed), (750 - missed) / (840 - missed)])


@pytest.mark.parametrize("positive", [0, 1, 200])
def test_on_a_boundary_the_summary_does_not_blame_the_validation_for_the_width(positive):
    """With 0 of 200, the upper limit falls tenfold in ten times the sample."""
    summary = " ".join(fit_of(positive, 200, sensitivity=(103, 122), specificity=(392, 400)).summary().split())
    assert "no variance to apportion" in summary
    assert "no larger sample" not in summary
