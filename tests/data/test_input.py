"""Frames, labels and counts: what is read, and what is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import emdx
from emdx.data.unique_rows import unique_rows
from tests.helpers import table

HEPATIC = table([54, 27, 140, 32, 231, 166])


def fit(data, tests="scan", **options):
    return emdx.fit_verification(data, tests, **{"truth": "disease", "count": "n"} | options)


def relabelled(labels, blank=None):
    names = dict(enumerate(labels))
    return HEPATIC.assign(scan=[names[v] for v in HEPATIC.scan], disease=[names.get(v, blank) for v in HEPATIC.disease])


@pytest.mark.parametrize(
    "labels",
    [
        (False, True), ("0", "1.0"), ("neg", "POS"), (" Negative ", "positive"), ("-", "+"), ("\u2212", "+"),
        ("No", "Yes"), ("no", "S\u00ed"), ("NO", "SI\u0301"), ("Negativo", "Positiva"), ("non-reactive", "Reactive"),
        ("no reactivo", "reactivo"), ("FALSO", "VERDADERO"),
    ],
)  # fmt: skip
def test_unambiguous_codings_need_no_levels(hepatic, labels):
    assert fit(relabelled(labels)).to_dict(interval="wald") == hepatic.to_dict(interval="wald")


@pytest.mark.parametrize("blank", ["", " ", "NA", "n/a", "#N/A", ".", "?", "Not done", pd.NA, np.nan])
def test_spellings_of_unverified(hepatic, blank):
    assert fit(relabelled(("neg", "pos"), blank)).loglik == hepatic.loglik


def test_levels_order_and_merge_values_and_missing_adds_spellings(hepatic):
    data = relabelled(("Normal", "abnormal"), "refused")
    data.loc[4, "scan"] = "severe"
    levels = {"scan": ["normal", ["abnormal", "severe"]], "disease": ("normal", "abnormal")}
    assert fit(data, levels=levels, missing=["Refused"]).to_dict() == hepatic.to_dict()


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.to_dict("list"),
        lambda data: {name: data[name].set_axis(data.index + i) for i, name in enumerate(data)},
        lambda data: data.convert_dtypes(),
        lambda data: data.astype("category"),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        pa.Table.from_pandas,
        pl.from_pandas,
        lambda data: pl.from_pandas(data, nan_to_null=False),
        lambda data: pl.from_pandas(data).with_columns(pl.col("disease").cast(pl.Boolean), pl.col("scan").cast(str)),
        lambda data: pl.from_pandas(data).with_columns(pl.col("scan").cast(str).cast(pl.Categorical)),
    ],
)
def test_every_kind_of_frame(hepatic, convert):
    assert fit(convert(HEPATIC)).to_dict(interval="wald") == hepatic.to_dict(interval="wald")


def test_the_users_frame_is_left_alone():
    data = relabelled(("neg", "pos"))
    fit(data)
    pd.testing.assert_frame_equal(data, relabelled(("neg", "pos")))


def changed(column, value):
    return HEPATIC.assign(**{column: [*HEPATIC[column][:5], value]})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (HEPATIC, {"tests": "scna"}, "no column 'scna'. Did you mean 'scan'"),
        (HEPATIC, {"tests": []}, "No test"),
        (HEPATIC, {"tests": "disease"}, "named twice"),
        (HEPATIC, {"truth": None}, "needs truth="),
        (HEPATIC, {"levels": {"n": [0, 1]}}, "neither a test nor the truth"),
        (HEPATIC, {"levels": {"scan": [0, 2]}}, r"'scan' holds 1 \(first in the row with index 3\)"),
        (HEPATIC, {"levels": {"scan": [0, [0, 1]]}}, "two places"),
        (HEPATIC[:0], {}, "no rows"),
        (HEPATIC.assign(n=0), {}, "adds up to 0"),
        (HEPATIC.assign(disease=None), {}, "Nobody was verified.*'disease'"),
        (HEPATIC.assign(scan=HEPATIC.scan + 1), {}, r"'scan'.*ambiguous.*levels=\{'scan': \[1, 2\]\}"),
        (HEPATIC.assign(disease=HEPATIC.disease + 1), {}, "'disease'.*ambiguous"),
        (HEPATIC.assign(disease=HEPATIC.disease.fillna(9)), {}, "'disease'.*gap"),
        (HEPATIC.assign(site=["a", "a", None, "b", "b", "b"]), {"strata": "site"}, "'site' is blank.*index 2"),
        (changed("n", -3), {}, "'n', the row with index 5: -3 is negative"),
        (changed("n", None), {}, "'n'.*blank"),
        (changed("n", 2.5), {}, "2.5 is not a whole number"),
        (changed("n", np.inf), {}, "'n'.*inf"),
        (changed("n", "many"), {}, "'many' is not a number"),
        (changed("scan", "maybe"), {}, "'scan'.*'maybe'"),
        (changed("scan", 2), {}, "is 2 strongly positive"),
        (changed("scan", 0.5), {}, "'scan'.*0.5"),
        (changed("scan", -1), {}, "'scan'.*-1"),
        (changed("scan", None), {}, "'scan' has no result for 166 subjects.*fit_latent"),
        (changed("disease", "equivocal"), {}, "'equivocal'.*missing="),
        ({"scan": np.arange(150) / 7, "disease": [0, 1] * 75}, {"count": None}, "'scan' has 150 different.*continuous"),
        ({"scan": [0, 1], "disease": [0]}, {}, "one length"),
        ([[0, 1]], {}, "not a list"),
    ],
)
def test_bad_input_names_the_column_and_the_value(data, options, message):
    with pytest.raises(emdx.DataError, match=message):
        fit(data, **options)


def test_a_huge_table_is_refused_before_it_is_allocated():
    data = pd.DataFrame(np.random.default_rng(0).integers(2, size=(20, 71))).add_prefix("t")
    with pytest.raises(emdx.DataError, match="1,000,000 cells"):
        emdx.fit_verification(data, list(data)[1:], truth="t0")


@given(st.integers(1, 70), st.integers(1, 100), st.integers(0, 9))
def test_unique_rows_matches_numpy(columns, levels, seed):
    rows = np.random.default_rng(seed).integers(-2, levels, (25, columns), dtype=np.int8).repeat(2, axis=0)
    expected, places = np.unique(rows, axis=0, return_inverse=True)
    np.testing.assert_equal(unique_rows(list(rows.T)), (expected, places.ravel()))


def test_a_backwards_order_of_words_warns():
    data = HEPATIC.assign(scan=HEPATIC.scan.map({0: "normal", 1: "abnormal"}))
    with pytest.warns(emdx.FitWarning, match="negative first"):
        fit(data, levels={"scan": ["abnormal", "normal"]})


@pytest.mark.parametrize(
    "words",
    """N/Y n/p F/T Not_detected/Detected Absent/Present normal/abnormal Négatif/Positif non/oui Não/Sim
    não_reagente/reagente
    negativ/positiv Nein/Ja unauffällig/auffällig assente/presente Non_rilevato/Rilevato""".split(),
)
def test_everyday_words_need_no_levels(words, hepatic):
    names, data = dict(enumerate(words.replace("_", " ").split("/"))), emdx.datasets.load("hepatic")
    data = data.assign(scan=data.scan.map(names), disease=data.disease.map(names).fillna("non réalisé"))
    found = emdx.fit_verification(data, "scan", truth="disease", count="n")
    assert found.bias().corrected.tolist() == hepatic.bias().corrected.tolist()


@pytest.mark.parametrize("words", ["F/P", "N/A ", "neg/pos/N", "neg/pos/no", "neg/pos/absent", "N/P/S", "N/I"])
def test_a_letter_or_absent_means_something_only_beside_its_partner(words):
    results = words.split("/")
    with pytest.raises(emdx.DataError, match=r"not (a label|labels) that emdx knows"):
        emdx.fit_verification({"scan": results, "disease": [0, 1, 0][: len(results)]}, "scan", truth="disease")
