"""Subjects with a blank covariate, group or score: dropped and counted, or imputed and pooled."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import emdx
from tests.helpers import assert_same, codes, cohort, offered

FULL = cohort(600).assign(herd=np.arange(600) % 40, n=np.arange(600) % 3).set_axis(range(1000, 1600))
DATA = FULL.assign(
    age=FULL.age.where(FULL.index % 10 > 0),
    site=FULL.site.where(FULL.index % 25 > 0),
    herd=FULL.herd.where(FULL.index % 60 != 7),
)
DROP = {"truth": "disease", "incomplete": "drop"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitter", "columns", "options", "used"),
    [
        (emdx.fit_verification, "t0", {"strata": "site", "cluster": "herd"}, ["site", "herd"]),
        (emdx.fit_verification, "t0", {"covariates": "age + site", "count": "n"}, ["age", "site"]),
        (emdx.fit_verification, "t0", {"method": "ipw", "propensity": "np.log(age)"}, ["age"]),
        (emdx.fit_roc, "age", {"strata": "site"}, ["age", "site"]),
        (emdx.fit_latent, ["t0", "t1"], {"prevalence": "age"}, ["age"]),
        (emdx.fit_bayes, ["t0"], {"population": "site", "draws": 50}, ["site"]),
    ],
)
def test_dropping_gives_the_fit_of_the_complete_rows(fitter, columns, options, used):
    with pytest.raises(emdx.DataError, match="blank") as refusal:
        fitter(DATA, columns, truth="disease", **options)
    found = fitter(DATA, columns, truth="disease", **options, **offered(refusal.value))
    complete = DATA.dropna(subset=used)
    expected = fitter(complete, columns, truth="disease", **options)
    assert_same(found.estimates(), expected.estimates(), 0)
    dropped = DATA.n.sum() - complete.n.sum() if "count" in options else len(DATA) - len(complete)
    assert (found.to_dict()["dropped"], expected.to_dict()["dropped"]) == (dropped, 0)
    assert f"leaves out {dropped} subjects" in " ".join(found.summary().split())
    if "propensity" in options:
        return
    risks = expected.predict().reindex(DATA.index)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).predict(), risks)
    pd.testing.assert_frame_equal(found.predict(DATA)[DATA.n > 0], risks[DATA.n > 0])
    assert found.predict(DATA[DATA[used[0]].isna()]).isna().all(axis=None)


@pytest.mark.slow
def test_the_flow_diagram_and_the_report_count_them(tmp_path):
    fit = emdx.fit_verification(DATA, "t0", strata="site", **DROP)
    texts = [text.get_text() for text in fit.plot("flow").axes[0].texts]
    assert {"Tested\n600", "Dropped as incomplete\n24 subjects"} <= set(texts)
    assert fit.report(tmp_path / "a.html").read_text().count("24 subjects with a blank site (24)") == 2


def test_spellings_of_a_blank(cli, tmp_path):
    expected = emdx.fit_verification(DATA, "t0", covariates="age + site", **DROP)
    DATA.drop(columns="n").fillna({"site": "?"}).to_csv(tmp_path / "a.csv", na_rep="NA")
    warned = emdx.fit_verification(tmp_path / "a.csv", "t0", covariates="age + site", **DROP)
    assert codes(warned) == ["kept_as_category"]
    mended = emdx.fit_verification(
        tmp_path / "a.csv", "t0", covariates="age + site", **DROP, **offered(warned.warnings[0].message)
    )
    assert_same(mended.coefficients(), expected.coefficients())
    flags = "--test t0 --truth disease --covariates age --incomplete drop --missing age=-99 --json".split()
    DATA.fillna({"age": -99}).to_csv(tmp_path / "a.csv")
    assert json.loads(cli("verification", tmp_path / "a.csv", *flags)[1])["dropped"] == 60


def test_what_is_not_blank_is_still_refused_where_it_stands():
    data = DATA.astype({"age": object})
    for value, message in (("old", "'old' in the row with index 1555"), (np.inf, r"index 1555\). Fill these in\.$")):
        data.loc[1555, "age"] = value
        with pytest.raises(emdx.DataError, match=message):
            emdx.fit_verification(data, "t0", covariates="age", **DROP)
    with pytest.raises(emdx.DataError, match="No subject is left"):
        emdx.fit_verification(DATA.assign(age=np.nan), "t0", covariates="age", **DROP)
    with pytest.raises(emdx.DataError, match="incomplete cannot be"):
        emdx.fit_verification(DATA, "t0", truth="disease", incomplete=True)


def test_a_covariate_known_only_for_the_verified_warns():
    data = FULL.assign(age=FULL.age.where(FULL.disease.notna()))
    assert "selective_drop" in codes(emdx.fit_verification(data, "t0", covariates="age", **DROP))


def test_models_that_dropped_different_subjects_are_not_compared():
    twice = pd.concat([FULL.assign(x=FULL.age, y=None), FULL.assign(x=None, y=FULL.age)]).astype(
        {"x": float, "y": float}
    )
    with pytest.raises(emdx.DataError, match="different subjects"):
        emdx.compare_models(*(emdx.fit_verification(twice, "t0", covariates=name, **DROP) for name in "xy"))
