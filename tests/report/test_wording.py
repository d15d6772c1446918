"""What the output says of a fit must be true, and must leave out nothing that changed its numbers."""

import json

import numpy as np
import pandas as pd
import pytest

import emdx
from emdx.report import imputations
from tests.helpers import cohort, methods_text, pcr_study

DATA = cohort(500).assign(w=1 + np.arange(500) % 3)
DATA = DATA.assign(od=np.random.default_rng(0).normal(2 * DATA.state), ct=np.random.default_rng(1).normal(-DATA.state))


@pytest.fixture(scope="module")
def measured():
    return emdx.fit_latent(DATA, ["od", "ct", "t0"], continuous=["od", "ct"], positive={"ct": "low"})


def test_accuracy_at_a_cut_off_goes_nowhere_without_it(measured, tmp_path):
    options = {"cutoff": {"od": 1.2345, "ct": -0.5}, "interval": "wald"}
    table = measured.estimates(["auc", "sensitivity"], **options)
    assert table.cutoff.tolist() == [None, "od >= 1.2345", None, "ct <= -0.5", None]
    assert measured.to_dict("sensitivity", **options)["estimates"][0]["cutoff"] == "od >= 1.2345"
    assert "\nod >= 1.2345\n  Sensitivity" in measured.summary("sensitivity", **options)
    assert "positive at od >= 1.2345 and ct <= -0.5" in methods_text(measured, tmp_path, **options)
    labels = measured.plot("forest", measures="sensitivity", **options).axes[0].get_yticklabels()
    assert labels[0].get_text() == "od >= 1.2345: Sensitivity"
    for both in (measured.compare("od", "ct", "ppv", **options), measured.combine(["od", "ct"], **options)):
        assert set(both.cutoff) == {"od >= 1.2345, ct <= -0.5"}
    assert emdx.pool([measured] * 2, "npv", cutoff=options["cutoff"]).cutoff[0] == "od >= 1.2345"
    assert "cutoff" not in measured.estimates(interval="wald")


def test_the_command_saves_the_cut_off_too(cli, tmp_path):
    DATA.to_csv(tmp_path / "plate.csv")
    flags = "--test od --test t0 --continuous od --cutoff od=1.25 --compare od,t0 --measure sensitivity --json --output"
    status, printed, _ = cli("latent", tmp_path / "plate.csv", *flags.split(), tmp_path / "saved.csv")
    assert status == 0
    assert json.loads(printed)["comparisons"][0]["cutoff"] == "od >= 1.25"
    assert pd.read_csv(tmp_path / "saved.csv").cutoff.fillna("").tolist() == ["od >= 1.25", "", "od >= 1.25"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        (emdx.fit_latent, {"tests": ["t0", "t1", "t2"]}),
        (emdx.fit_latent, {"tests": ["t0", "t1", "t2"], "prevalence": "age"}),
        (emdx.fit_prevalence, {"test": "t0", "sensitivity": 0.85, "specificity": 0.8}),
        (emdx.fit_verification, {"tests": "t0", "truth": "disease"}),
        (emdx.fit_verification, {"tests": "t0", "truth": "disease", "covariates": "age"}),
    ],
)
def test_a_weighted_fit_is_not_called_maximum_likelihood(fitter, options, tmp_path):
    fit = fitter(DATA, **options, survey=emdx.Survey(weights="w"))
    said = methods_text(fit, tmp_path)
    assert "pseudo-likelihood" in said
    assert "maximum likelihood" not in said + fit.summary()


def test_the_methods_give_the_censoring_and_the_direction(tmp_path):
    study = pcr_study()
    said = methods_text(emdx.fit_latent(**study), tmp_path)
    assert f"Some values of ct were censored: {study['data']['ct'].count('>40')} above 40." in said
    assert "In ct, low values pointed to disease." in said


def test_shared_slopes_are_named_in_the_model_the_summary_and_the_methods(tmp_path):
    by_state, shared = (
        emdx.fit_latent(DATA, ["t0", "t1", "t2"], accuracy="age", slopes=slopes) for slopes in ("by_state", "shared")
    )
    assert ["shared" in model for model in emdx.compare_models(by_state, shared).model] == [False, True]
    assert "shared by the states" in " ".join(shared.summary().split())
    assert "shared by the states" in methods_text(shared, tmp_path)


def test_the_methods_of_a_fit_that_stopped_early_say_so(tmp_path):
    fit = emdx.fit_latent(DATA, ["t0", "t1", "t2"], control=emdx.Control(max_iterations=2))
    assert "had not converged after 2 steps" in methods_text(fit, tmp_path)


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        (
            {"method": "ipw", "covariates": "age", "propensity": "site"},
            "of verification (in t0 and site), fitted with",
            "age",
        ),
        ({"method": "dr", "covariates": "bs(age, df=3)"}, "disease (in t0 and bs(age, df=3)) and of verif", "[1]"),
        ({"method": "ipw", "probability": "chance"}, "verified with the probability in chance", "depends on t0 alone"),
        ({"method": "naive"}, "from the verified alone", "logistic"),
    ],
)
def test_the_methods_name_the_terms_that_were_fitted(options, said, unsaid, tmp_path):
    text = methods_text(emdx.fit_verification(DATA, "t0", truth="disease", **options), tmp_path)
    assert said in text
    assert unsaid not in text


def test_no_title_claims_a_correction_that_was_not_made():
    complete, naive = (
        emdx.fit_verification(DATA, "t0", **options)
        for options in ({"truth": "state"}, {"truth": "disease", "method": "naive"})
    )
    assert complete.summary().startswith("Test accuracy against a gold standard")
    assert naive.summary().startswith("Test accuracy in the verified alone")


def test_a_warning_that_one_fit_gives_twice_counts_as_one_imputation():
    twice = [emdx.FitWarning("boundary", "In the north."), emdx.FitWarning("boundary", "In the south.")]
    assert imputations.warnings([twice, [], twice]) == [
        {"code": "boundary", "message": "In 2 of 3 imputations: In the north."}
    ]


@pytest.fixture(scope="module")
def by_age():
    data = cohort(600)
    od = np.random.default_rng(5).normal(data.state * (2 + (data.age - data.age.mean()) / data.age.std()))
    return emdx.fit_latent(data.assign(od=od), ["t0", "od"], truth="state", continuous="od", accuracy="age"), data.age


def test_a_plotted_curve_is_the_one_at_the_given_covariates(by_age):
    fit, age = by_age
    at = {"age": age.max()}
    expected = fit.score("od", at=at).curve().sensitivity.tolist()
    assert any(line.get_ydata() == pytest.approx(expected) for line in fit.plot("roc", at=at).axes[0].lines)
    with pytest.raises(emdx.DataError, match="once for each setting"):
        fit.plot("roc", at={"age": [age.min(), age.max()]})


def test_plotted_predictive_values_and_profiles_are_at_the_given_covariates():
    data = cohort(600)
    fit, at = emdx.fit_latent(data, "t0", truth="state", accuracy="age"), {"age": data.age.max()}
    prevalence, ppv = fit.plot("predictive", measures="ppv", at=at).axes[0].lines[0].get_xydata()[5]
    assert ppv == pytest.approx(fit.estimates("ppv", at=at, prevalence=prevalence).estimate.item())
    values, deviances = fit.plot("profile", measures="sensitivity", at=at).axes[0].lines[0].get_data()
    assert np.asarray(values)[np.argmin(deviances)] == pytest.approx(
        fit.estimates("sensitivity", at=at).estimate.item()
    )
