"""Rubin's rules over imputations, and the fit of a published table."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import emdx
from tests.helpers import FIGURES, assert_same, cohort, offered

FULL = cohort(500).round(2)
LACKING = FULL.index % 3 == 0
COPIES = [
    FULL.assign(age=FULL.age.mask(LACKING, np.random.default_rng(seed).normal(55, 12, 500).round(2)))
    for seed in range(4)
]
FLAGS = ["--test", "t0", "--truth", "disease", "--covariates", "age", "--method", "fi", "--imputation", ".imp"]
COUNTS = {"tp": 231, "fp": 32, "fn": 27, "tn": 54, "unverified_positive": 166, "unverified_negative": 140}


@pytest.fixture(scope="module")
def fits():
    return [emdx.fit_verification(own, "t0", truth="disease", covariates="age", method="fi") for own in COPIES]


@pytest.mark.parametrize(
    ("measure", "link", "inverse", "slope"),
    [("sensitivity", logit, expit, lambda p: 1 / (p * (1 - p))), ("lr_positive", np.log, np.exp, lambda r: 1 / r)],
)
def test_rubins_rules_by_hand(fits, measure, link, inverse, slope):
    each = pd.concat([fit.estimates(measure) for fit in fits])
    within, between = ((each.std_error * slope(each.estimate)) ** 2).mean(), 1.25 * link(each.estimate).var()
    df, centre = 3 * (1 + within / between) ** 2, link(each.estimate).mean()
    found = emdx.pool(fits, measure, level=0.9).iloc[0]
    ends = inverse(stats.t.interval(0.9, df, centre, np.sqrt(within + between)))
    assert [found.estimate, found.lower, found.upper, found.df] == pytest.approx([inverse(centre), *ends, df])
    assert found.fraction_missing == pytest.approx(between / (within + between))


@pytest.mark.parametrize("options", [{}, {"at": {"age": [40, 70]}}, {"measures": "ppv", "prevalence": (20, 200)}])
def test_identical_imputations_give_the_logit_interval(fits, options):
    found, single = emdx.pool(iter([fits[0]] * 3), **options), fits[0].estimates(interval="logit", **options)
    assert list(found) == [*single, "df", "fraction_missing"]
    assert_same(found, single)
    assert (found.df.min(), found.fraction_missing.max()) == (np.inf, 0)


def test_on_a_boundary_the_pooled_interval_spans_those_of_the_imputations():
    fits = [emdx.two_by_two(tp=30, fp=5, fn=fn, tn=40) for fn in (0, 2)]
    found = emdx.pool(fits, ["sensitivity", "specificity"])
    assert found.estimate[0] == pytest.approx((1 + 30 / 32) / 2)
    assert (found.lower[0], found.upper[0]) == (fits[1].estimates("sensitivity").lower[0], 1)
    assert found.interval.tolist() == ["span", "logit"]


def test_only_fits_of_one_model_are_pooled(fits):
    other = emdx.fit_verification(FULL, "t0", truth="disease", covariates="site", method="fi")
    bayesian = emdx.fit_bayes(FULL, "t0", truth="state", draws=20)
    for given, message in ((fits[:1], "two"), (fits[0], "two"), ([*fits, other], "Fit 5"), ([bayesian] * 2, "Bayes")):
        with pytest.raises(emdx.DataError, match=message):
            emdx.pool(given)


@pytest.mark.parametrize("original", [False, True])
def test_stacked_imputations_on_the_command_line(fits, cli, tmp_path, original):
    stacked = [FULL.assign(age=FULL.age.mask(LACKING))] * original + COPIES
    path = tmp_path / "long.csv"
    pd.concat(stacked, keys=range(5)[: len(stacked)], names=[".imp", ".id"]).to_csv(path, na_rep="NA")
    found = json.loads(cli("verification", path, *FLAGS, "--json", "--output", tmp_path / "pooled.csv")[1])
    assert found["imputations"] == 4
    for table in (pd.DataFrame(found["estimates"]), pd.read_csv(tmp_path / "pooled.csv")):
        assert_same(table, emdx.pool(fits), columns=[*FIGURES, "fraction_missing"])
    assert ("original data" in " ".join(cli("verification", path, *FLAGS)[1].split())) == original
    assert "gives no bounds" in cli("verification", path, *FLAGS, "--bounds")[2]
    pd.concat([stacked[0], *(own[LACKING] for own in COPIES)], keys=range(5), names=[".imp", ".id"]).to_csv(
        tmp_path / "m"
    )
    assert "whole copies" in cli("verification", tmp_path / "m", *FLAGS)[2]
    assert "whole copies" in cli("verification", path, *FLAGS[:-1], "t1")[2]


def test_a_published_table(hepatic, cli, tmp_path):
    fit = emdx.two_by_two(**COUNTS)
    assert_same(fit.estimates(), hepatic.estimates(), 0)
    assert "emdx.two_by_two(tp=231, fp=32," in fit.report(tmp_path / "a.html").read_text()
    flags = [f"--{name.replace('_', '-')}={count}" for name, count in COUNTS.items()]
    assert_same(pd.DataFrame(json.loads(cli("table", *flags, "--json")[1])["estimates"]), hepatic.estimates())
    four = emdx.two_by_two(tp=45, fp=10, fn=5, tn=90).estimates("sensitivity", interval="exact").iloc[0]
    assert (four.lower, four.upper) == pytest.approx(stats.binomtest(45, 50).proportion_ci())


def test_a_table_with_no_verified_negatives_offers_partial():
    counts = COUNTS | {"fn": 0, "tn": 0}
    with pytest.raises(emdx.NotIdentifiedError) as refusal:
        emdx.two_by_two(**counts)
    assert emdx.two_by_two(**counts, **offered(refusal.value)).estimates("ppv").estimate[0] == pytest.approx(231 / 263)


@pytest.mark.parametrize("count", [-1, 2.5, "3", None, np.nan, True])
def test_a_count_is_a_whole_number(count):
    with pytest.raises(emdx.DataError, match="fn must be a number of subjects"):
        emdx.two_by_two(**COUNTS | {"fn": count})
