"""fit_verification against published values, textbook formulas and its own invariances."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import emdx
from emdx.inference.measures import MEASURES
from tests.helpers import assert_same, codes, expanded, jacobian, positive_counts, row, table, verified

ALL = ["prevalence", *MEASURES]


def textbook(tn, fn, fp, tp, losses=(1, 1)):
    n = tn + fn + fp + tp
    p, q, se, sp, ppv, npv = (
        (tp + fn) / n,
        (tp + fp) / n,
        tp / (tp + fn),
        tn / (tn + fp),
        tp / (tp + fp),
        tn / (tn + fn),
    )
    risk = losses[0] * p * (1 - se) + losses[1] * (1 - p) * (1 - sp)
    return {
        "prevalence": p, "sensitivity": se, "specificity": sp, "ppv": ppv, "npv": npv, "false_positive_rate": 1 - sp,
        "lr_positive": se / (1 - sp), "lr_negative": (1 - se) / sp, "dor": se * sp / (1 - se) / (1 - sp),
        "odds_positive": ppv / (1 - ppv), "odds_negative": npv / (1 - npv), "youden": se + sp - 1,
        "accuracy": p * se + (1 - p) * sp, "gain_positive": ppv - p, "gain_negative": npv - (1 - p),
        "relative_gain_positive": (ppv - p) / (1 - p), "relative_gain_negative": (npv - (1 - p)) / p, "risk": risk,
        "kappa": 1 - risk / (losses[0] * p * (1 - q) + losses[1] * (1 - p) * q),
    }  # fmt: skip


def begg_greenes(counts, ratio=(1, 1)):
    cells = []
    for (healthy, diseased, unverified), k in zip(np.reshape(counts, (2, 3)), ratio, strict=True):
        risk = diseased / (diseased + k * healthy)
        cells += [(healthy + diseased + unverified) * share for share in (1 - risk, risk)]
    return np.array(list(textbook(*cells).values()))


def test_hepatic_scintigraphy(hepatic):
    found = row(hepatic.estimates(), "sensitivity")
    expected = [0.8364667154, 0.02449803126, 0.7864798373, 0.881812214]
    assert [found.estimate, found.std_error, found.lower, found.upper] == pytest.approx(expected, abs=1e-7)
    assert hepatic.loglik == pytest.approx(-565.6051787)
    assert not hepatic.warnings


@given(st.lists(st.integers(1, 500), min_size=4, max_size=4), st.tuples(st.floats(0.1, 9), st.floats(0.1, 9)))
def test_full_verification_gives_the_textbook_values(cells, losses):
    tn, fn, fp, tp = cells
    found = verified([tn, fn, 0, fp, tp, 0]).estimates(ALL, interval="wald", losses=losses).set_index("measure")
    assert found.estimate.to_dict() == pytest.approx(textbook(*cells, losses))
    assert found.std_error["sensitivity"] == pytest.approx(np.sqrt(tp * fn / (tp + fn) ** 3))
    assert found.std_error["dor"] / found.estimate["dor"] == pytest.approx(np.sqrt(sum(1 / n for n in cells)))


@given(positive_counts(), st.floats(0, 1))
def test_standard_errors_are_the_delta_method_over_the_counts(counts, position):
    ratio = [1, (1 + position * counts[5] / counts[3])]
    found = verified(counts, ratio=ratio).estimates(ALL, interval="wald")
    slopes = jacobian(lambda at: begg_greenes(at, ratio), counts, 1e-4)
    np.testing.assert_allclose(found.estimate, begg_greenes(counts, ratio), atol=1e-12)
    np.testing.assert_allclose(found.std_error, np.sqrt(slopes**2 @ counts), rtol=1e-5)


@given(positive_counts(2, 20), st.integers(0, 99))
def test_counts_equal_rows_in_any_order(counts, seed):
    rows = expanded(table(counts, "ab")).sample(frac=1, random_state=seed)
    by_rows, by_counts = emdx.fit_verification(rows, ["a", "b"], truth="disease"), verified(counts, "ab")
    assert by_rows.to_dict(interval="logit") == by_counts.to_dict(interval="logit")
    assert by_rows.bic == by_counts.bic


def test_a_label_that_only_an_empty_row_has_is_no_level():
    data = pd.concat([table([9, 2, 30, 4, 11, 5]), pd.DataFrame({"scan": ["equivocal"], "disease": [1], "n": [0]})])
    fit = emdx.fit_verification(data, "scan", truth="disease", count="n")
    assert fit.to_dict() == verified([9, 2, 30, 4, 11, 5]).to_dict()
    assert len(fit.predict()) == 7


@given(positive_counts())
def test_a_ratio_of_one_is_missing_at_random(counts):
    assert verified(counts, ratio=[1, 1]).to_dict() == verified(counts).to_dict()


@given(positive_counts(), st.floats(0, 1), st.floats(0, 1))
def test_bounds_hold_every_estimate_for_any_possible_ratio(counts, first, second):
    healthy, diseased, unverified = np.reshape(counts, (2, 3)).T
    low, high = diseased / (diseased + unverified), (healthy + unverified) / healthy
    fit = verified(counts, ratio=low + [first, second] * (high - low))
    found, bounds = fit.estimates(ALL, interval="wald").estimate, fit.bounds(ALL)
    assert ((bounds.lower - 1e-9 <= found) & (found <= bounds.upper + 1e-9)).all()


def test_bounds_are_reached(hepatic):
    found = row(hepatic.bounds(), "sensitivity")
    assert [found.lower, found.upper] == pytest.approx([231 / (231 + 27 + 140), (231 + 166) / (231 + 166 + 27)])


def test_an_impossible_ratio_is_refused_with_its_range():
    with pytest.raises(emdx.DataError, match=r"scan=0 is impossible.*0\.1617 and 3\.592"):
        verified([54, 27, 140, 32, 231, 166], ratio=[4, 1])
    with pytest.raises(emdx.DataError, match="one test with two levels"):
        verified([5] * 12, "ab", ratio=[1, 1])


def test_sensitivity_analysis_tries_every_pair_and_flags_the_impossible(hepatic):
    found = hepatic.sensitivity_analysis([1, 2, 4], "sensitivity").set_index(["k0", "k1"])
    assert found.possible.tolist() == [True] * 6 + [False] * 3
    assert found.estimate[~found.possible].isna().all()
    assert found.estimate[2, 4] == pytest.approx(begg_greenes([54, 27, 140, 32, 231, 166], [2, 4])[1])


def test_bias_sets_the_verified_alone_against_the_correction(hepatic):
    found = hepatic.bias().set_index("measure")
    assert found.verified_only["sensitivity"] == pytest.approx(231 / 258)
    assert found.bias["sensitivity"] == pytest.approx(231 / 258 - 0.8364667154)
    assert found.bias["ppv"] == pytest.approx(0)


def test_strata_give_each_group_its_own_fit_and_a_pooled_row(alzheimer):
    data, found = emdx.datasets.load("alzheimer"), alzheimer.estimates()
    alone = emdx.fit_verification(data[data.over75 == 1], ["t1", "t2"], truth="disease", count="n")
    assert_same(found[found.group == 1], alone.estimates(), 1e-7)
    pooled = row(found, "sensitivity", test="t1")
    assert [pooled.estimate, pooled.std_error] == pytest.approx([0.7617539953, 0.09534497366])


def test_several_strata_columns_are_crossed():
    data = pd.concat([table([9, 2 + i, 30, 4, 11, 5]).assign(sex="FM"[i % 2], old=i // 2, both=i) for i in range(4)])
    crossed, single = (
        emdx.fit_verification(data, "scan", truth="disease", count="n", strata=s) for s in (["old", "sex"], "both")
    )
    assert_same(crossed.estimates(), single.estimates())
    assert crossed.estimates("prevalence").group[2] == "old=0, sex=M"


def test_indeterminate_results_stay_in_the_denominator():
    data = table([202, 5, 704, 77, 301, 31, 90, 32, 58], levels=3)
    data["scan"] = data.scan.map({0: "negative", 1: "positive", 2: "indeterminate"})
    fit = emdx.fit_verification(data, "scan", truth="disease", count="n")
    assert row(fit.estimates(), "sensitivity").estimate == pytest.approx(0.8247217095)
    cell = row(fit.estimates("classification"), "classification", state=1, result="indeterminate")
    assert [cell.estimate, cell.std_error] == pytest.approx([0.1195561926, 0.01886933697])
    assert row(fit.estimates("lr_negative"), "lr_negative").estimate == pytest.approx(
        (1 - 0.8247217095 - 0.1195561926) / 0.8044499934
    )
    with pytest.raises(emdx.DataError, match="youden needs a test with no indeterminate"):
        fit.estimates("youden")


def test_with_three_phases_a_measure_is_one_state_against_the_rest():
    counts = np.array([[50, 8, 2, 0], [9, 40, 7, 0], [3, 6, 30, 0]])
    fit = emdx.fit_verification(table(counts, levels=3, states=3), "scan", truth="disease", count="n")
    found = fit.estimates(ALL, interval="wald")
    for measure, value in textbook(tn=107, fn=9, fp=9, tp=30).items():
        if measure not in ("specificity", "npv"):
            assert row(found, measure, state=2).estimate == pytest.approx(value), measure
    assert row(found, "specificity").estimate == pytest.approx(50 / 62)
    assert row(found, "npv").estimate == pytest.approx(50 / 60)
    assert row(found, "accuracy").estimate == pytest.approx(120 / 155)


def test_a_pattern_with_nobody_verified_is_named_with_the_ways_out():
    with pytest.raises(emdx.NotIdentifiedError, match=r"psa=0, dre=0 \(16,952 subjects\).*partial=True.*fit_latent"):
        emdx.fit_verification(emdx.datasets.load("prostate"), ["psa", "dre"], truth="disease", count="n")


def test_partial_gives_what_is_determined_and_nothing_else():
    fit = emdx.fit_verification(
        emdx.datasets.load("prostate"), ["psa", "dre"], truth="disease", count="n", partial=True
    )
    assert codes(fit) == ["partial"]
    found = fit.estimates(ALL).dropna(subset="estimate")
    assert set(found.measure) == {"ppv", "odds_positive"}
    assert row(found, "ppv", test="psa").estimate == pytest.approx(481 / 1377)
    ratios = fit.compare("psa", "dre", scale="ratio")
    assert row(ratios, "false_positive_rate").estimate == pytest.approx(896 / 1143)
    assert np.isnan(row(ratios, "specificity").estimate)
    found = row(ratios, "sensitivity")
    assert [found.estimate, found.std_error] == pytest.approx([481 / 334, 481 / 334 * np.sqrt(437 / 481 / 334)])
    assert found.statistic**2 == pytest.approx(2 * (292 * np.log(292 / 218.5) + 145 * np.log(145 / 218.5)))
    assert row(fit.bounds(), "sensitivity", test="psa").upper == pytest.approx(481 / 626)


def test_few_verified_warns_through_the_warnings_module():
    with pytest.warns(emdx.FitWarning, match=r"scan=0 \(4 of 104\).*false negative") as caught:
        assert codes(verified([3, 1, 100, 20, 30, 0])) == ["sparse"]
    assert caught[0].filename.endswith("helpers.py")


def test_predict_gives_risks_that_add_up_to_the_prevalence_even_under_a_ratio():
    counts = [54, 27, 140, 32, 231, 166]
    fit = verified(counts, ratio=[2, 1.2])
    assert fit.predict()[1].tolist()[:2] == [0, 1]
    assert np.average(fit.predict()[1], weights=counts) == pytest.approx(fit.estimates("prevalence").estimate[0])


def test_combined_rules_use_the_joint_table():
    fit = verified([55, 1, 346, 19, 3, 65, 10, 5, 6, 25, 31, 22], "ab")
    parallel, series = (row(fit.combine(["a", "b"], rule=rule), "sensitivity") for rule in ("parallel", "series"))
    assert [parallel.estimate, parallel.std_error] == pytest.approx([0.8962945591, 0.09346346424])
    assert [series.estimate, series.std_error] == pytest.approx([0.6237804878, 0.0987993116])
    assert_same(fit.combine(["a", "b"], k=2), fit.combine(["a", "b"], rule="series"))


def test_under_a_ratio_a_row_is_predicted_alike_alone_and_among_others():
    data = emdx.datasets.load("hepatic")
    fit = emdx.fit_verification(data, "scan", truth="disease", count="n", ratio=[2, 1.2])
    passed_over = data[data.disease.isna() & (data.scan == 0)]
    # Of 221 negatives, 27 diseased and 54 healthy were verified, the diseased twice as readily.
    diseased = 221 * 13.5 / (13.5 + 54)
    assert fit.predict(passed_over)[1].item() == pytest.approx((diseased - 27) / 140)
    assert fit.predict(data).loc[passed_over.index, 1].item() == pytest.approx((diseased - 27) / 140)
    assert fit.predict({"scan": [0]})[1].item() == pytest.approx(diseased / 221)
