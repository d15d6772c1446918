"""Positives and totals, a standardised prevalence and two groups compared, against Rogan and Gladen's formula."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import emdx
from tests.helpers import assert_same, codes, methods_text, offered

KNOWN = {"sensitivity": 0.95, "specificity": 0.98}
AGES = pd.DataFrame({"age": ["young", "middle", "old"], "pos": [8, 29, 62], "total": [100, 200, 150]})
RATES = (AGES.pos / AGES.total).to_numpy()
CENSUS = {"young": 5000, "middle": 3000, "old": 2000}
SHARES = np.array([0.5, 0.3, 0.2])


def by_age(data=AGES, **options):
    return emdx.fit_prevalence(data, "pos", tested="total", population="age", **KNOWN | options)


def first(fit, **options):
    return fit.estimates("prevalence", **options).iloc[0]


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 9)), min_size=1, max_size=3))
def test_totals_give_what_a_row_for_each_subject_does(groups):
    totals = {"age": range(len(groups)), "pos": [p for p, _ in groups], "total": [p + n for p, n in groups]}
    rows = pd.DataFrame(
        [(age, i < p) for age, (p, n) in enumerate(groups) for i in range(p + n)], columns=["age", "pos"]
    )
    expected = emdx.fit_prevalence(rows, "pos", population="age", **KNOWN)
    assert by_age(totals).loglik == pytest.approx(expected.loglik)


@pytest.mark.parametrize("suffix", ["csv", "semicolons", "xlsx", "parquet", "dta", "jsonl"])
def test_totals_are_read_from_any_file(tmp_path, suffix):
    path = tmp_path / f"ages.{suffix}"
    {
        "csv": lambda: AGES.to_csv(path, index=False, float_format="%.1f"),
        "semicolons": lambda: AGES.astype({"pos": float}).to_csv(path, index=False, sep=";", decimal=","),
        "xlsx": lambda: AGES.to_excel(path, index=False),
        "parquet": lambda: AGES.to_parquet(path),
        "dta": lambda: AGES.to_stata(path),
        "jsonl": lambda: AGES.to_json(path, orient="records", lines=True),
    }[suffix]()
    assert_same(by_age(path).estimates(), by_age().estimates())


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (("x", 12, 10), "index 3, 'pos' has 12 positive, but 'total' has only 10"),
        (("x", None, 10), "'pos', .* index 3: the count is blank"),
        (("x", 2.5, 10), "not a whole number.*percentages"),
        (("x", 1, -4), "-4 is negative"),
        (("Total", 99, 450), "look like a grand total"),
    ],
)
def test_a_bad_row_of_totals_is_named(row, words):
    with pytest.raises(emdx.DataError, match=words):
        by_age(pd.concat([AGES, pd.DataFrame([row], columns=list(AGES))], ignore_index=True))


def test_a_row_of_totals_with_a_count_stands_for_that_many():
    copies = 1 + np.arange(len(AGES))
    assert_same(
        by_age(AGES.assign(farms=copies), count="farms").estimates(),
        by_age(AGES.loc[AGES.index.repeat(copies)].reset_index(drop=True)).estimates(),
    )


def test_controls_may_be_rows_of_totals():
    controls = pd.DataFrame({"pos": [95, 4], "total": [100, 200], "known": ["ill", "well"]})
    options = {"validation": "known", "levels": {"known": ["well", "ill"]}, "sensitivity": None, "specificity": None}
    assert_same(
        by_age(pd.concat([AGES, controls], ignore_index=True), **options).estimates(),
        by_age(sensitivity=(95, 100), specificity=(196, 200)).estimates(),
    )


def test_totals_that_were_not_declared_are_offered_the_argument():
    with pytest.raises(emdx.DataError) as refusal:
        emdx.fit_prevalence(AGES, "pos", **KNOWN)
    assert offered(refusal.value) == {"tested": "total"}


def test_a_standardised_prevalence_has_the_textbook_estimate_and_error(tmp_path):
    fit = by_age()
    row = first(fit, standard=CENSUS)
    assert row.estimate == pytest.approx((SHARES @ RATES - 0.02) / 0.93)
    assert row.std_error == pytest.approx(np.sqrt(SHARES**2 @ (RATES * (1 - RATES) / AGES.total)) / 0.93)
    assert (row.upper - row.lower) / 2 == pytest.approx(1.96 * row.std_error, rel=0.03)
    assert_same(fit.estimates(standard=CENSUS)[1:], fit.estimates()[1:])
    for text in (methods_text(fit, tmp_path, standard=CENSUS), " ".join(fit.summary(standard=CENSUS).split())):
        assert "directly standardised to these sizes, taken as exact: 3,000 for middle, 2,000 for old and 5,000" in text


def test_groups_that_are_held_at_zero_do_not_raise_it():
    fit = by_age(AGES.assign(pos=[0, 2, 18]))
    assert "boundary" in codes(fit)
    row = first(fit, standard=CENSUS)
    assert row.estimate == pytest.approx((SHARES @ [0, 0.01, 0.12] - 0.02) / 0.93)
    assert row.lower == 0


def test_a_census_may_be_a_frame_a_series_or_a_file_with_finer_rows(tmp_path):
    frame = pd.DataFrame(
        {"Age": [*CENSUS] * 2, "sex": [*"fffmmm"], "people": [size / 2 for size in CENSUS.values()] * 2}
    )
    frame.to_csv(tmp_path / "census.csv", index=False)
    fit = by_age()
    for census in (frame, frame.to_dict("list"), pd.Series(CENSUS), tmp_path / "census.csv", CENSUS | {"unborn": 0}):
        assert first(fit, standard=census).estimate == pytest.approx(first(fit, standard=CENSUS).estimate)


def test_groups_of_two_columns_are_named_by_tuples():
    data = pd.concat([AGES.assign(sex="f"), AGES.assign(sex="m", pos=[10, 40, 30])])
    fit = emdx.fit_prevalence(data, "pos", tested="total", population=["age", "sex"], **KNOWN)
    census = {(age, sex): size * (sex == "f") for age, size in CENSUS.items() for sex in "fm"}
    assert first(fit, standard=census).estimate == pytest.approx((SHARES @ RATES - 0.02) / 0.93)


@pytest.mark.parametrize(
    ("census", "words"),
    [
        ({"young": 1, "middle": 1}, "no size for the group 'old'"),
        (CENSUS | {"infant": 300}, "no subjects in the group 'infant'"),
        (CENSUS | {"old": -1}, "is negative"),
        (CENSUS | {"old": None}, "blank"),
        (dict.fromkeys(CENSUS, 0), "Every size"),
        ({"age": [*CENSUS], "men": [1, 2, 3], "women": [1, 2, 3]}, "one column of sizes.*'men' and 'women'"),
        ({"band": [*CENSUS], "size": [1, 2, 3]}, "no column 'age'"),
    ],
)
def test_a_bad_census_is_refused(census, words):
    with pytest.raises(emdx.DataError, match=words):
        by_age().estimates(standard=census)


def test_two_groups_share_the_uncertainty_of_the_test():
    """The specificity's error cancels from the difference, but for its part in Se + Sp - 1."""
    fit = by_age(sensitivity=(95, 100), specificity=(196, 200))
    (row,) = fit.compare(groups=("old", "young")).itertuples()
    difference, variances = (RATES[2] - RATES[0]) / 0.93, RATES * (1 - RATES) / AGES.total
    of_test = difference**2 * (0.95 * 0.05 / 100 + 0.98 * 0.02 / 200)
    assert (row.group, row.estimate) == ("old - young", pytest.approx(difference))
    assert row.std_error == pytest.approx(np.sqrt(variances[0] + variances[2] + of_test) / 0.93)
    assert fit.compare(groups=("old", "young"), scale="ratio").estimate.item() == pytest.approx(
        (RATES[2] - 0.02) / (RATES[0] - 0.02)
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"groups": ("old", "ancient")}, "no subjects in a group 'ancient'"),
        ({"groups": ("old", "old")}, "two different groups"),
        ({"groups": ("old", "young"), "measures": "sensitivity"}, "the same in every group"),
    ],
)
def test_a_comparison_of_groups_that_cannot_be_made_is_refused(options, words):
    with pytest.raises(emdx.DataError, match=words):
        by_age().compare(**options)


def test_from_the_command_line(cli, tmp_path):
    AGES.to_csv(tmp_path / "ages.csv", index=False)
    pd.Series(CENSUS, name="people").rename_axis("age").to_csv(tmp_path / "census.csv")
    flags = (
        "--test pos --tested total --population age --sensitivity 0.95 --specificity 0.98 --compare-groups old,young"
    )
    command = ["prevalence", tmp_path / "ages.csv", *flags.split(), "--standard"]
    for census in (tmp_path / "census.csv", "young=5000,middle=3000,old=2000"):
        found = json.loads(cli(*command, census, "--json", "--report", tmp_path / "report.html")[1])
        assert found["estimates"][0]["estimate"] == pytest.approx((SHARES @ RATES - 0.02) / 0.93)
        assert found["group_comparisons"][0]["estimate"] == pytest.approx((RATES[2] - RATES[0]) / 0.93)
    assert "the difference old - young was 35.8 percentage points" in (tmp_path / "report.html").read_text()
    assert cli(*command, tmp_path / "census.csv", "--output", tmp_path / "census.csv")[0] == 2
