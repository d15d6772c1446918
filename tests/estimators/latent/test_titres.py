"""Titres in serial dilutions, against a likelihood of intervals that is written out here."""

import datetime
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import norm

import emdx
from tests.helpers import assert_same, codes, hessian_errors, methods_text, offered

TITRE = {"continuous": {"titre": "lognormal"}, "dilution": {"titre": 2}}


def simulated(n=600, seed=0, healthy=(0.4, 1.0)):
    """Steps from 10 up to 1280. Those beyond are censored."""
    rng = np.random.default_rng(seed)
    ill = rng.random(n) < 0.4
    steps = np.floor(np.where(ill, rng.normal(4.5, 1.4, n), rng.normal(*healthy, n))).astype(int)
    titres = ["<10" if step < 0 else ">=1280" if step >= 7 else str(10 * 2**step) for step in steps]
    return pd.DataFrame({"titre": titres, "pcr": rng.random(n) < np.where(ill, 0.7, 0.05), "age": rng.random(n)})


DATA = simulated()


def fitted(data=DATA, **options):
    return emdx.fit_latent(data, ["titre", "pcr"], **TITRE | options)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def loglik(point):
    """Of the prevalence, both means and standard deviations, and the PCR's specificity and sensitivity."""
    number = DATA.titre.str.lstrip("<>=").astype(float).to_numpy()
    start = np.where(DATA.titre.str[0] == "<", -np.inf, np.log(number))
    end = np.select([DATA.titre.str[0] == "<", DATA.titre.str[0] == ">"], [np.log(number), np.inf], np.log(2 * number))
    means, sds, positive = point[1:3, None], point[3:5, None], np.array([[1 - point[5]], [point[6]]])
    given_state = (norm.cdf(end, means, sds) - norm.cdf(start, means, sds)) * np.where(DATA.pcr, positive, 1 - positive)
    return np.log([1 - point[0], point[0]] @ given_state).sum()


@pytest.mark.parametrize(
    "options", [{}, {"variance": "information"}, {"control": emdx.Control(backend="jax", starts=2)}], ids=str
)
def test_the_estimates_and_errors_are_those_of_the_intervals(options):
    found = fitted(**options)
    table = found.estimates(["prevalence", "mean", "sd", "specificity", "sensitivity"], interval="wald")
    point = table.estimate.to_numpy()
    assert found.loglik == pytest.approx(loglik(point))
    assert -minimize(lambda at: -loglik(at), point, method="Nelder-Mead").fun < found.loglik + 1e-6
    assert table.std_error.tolist() == pytest.approx(hessian_errors(loglik, point), rel=1e-3)
    assert codes(found) == []


def test_where_low_is_diseased_the_fit_is_the_mirror_image(fit):
    """A titre t, from t to 2t, becomes one from 1 / 2t to 1 / t."""
    mirrored = {"<10": ">1280", ">=1280": "<10"} | {str(10 * 2**step): 640 / 2**step for step in range(7)}
    other = fitted(DATA.assign(titre=DATA.titre.map(mirrored)), positive={"titre": "low"})
    assert other.loglik == pytest.approx(fit.loglik)
    ours, theirs = (each.score().cutoff(replicates=20).iloc[0] for each in (fit, other))
    assert (theirs.threshold, theirs.sensitivity) == pytest.approx((6400 / ours.threshold, ours.sensitivity))
    at_it = other.estimates("sensitivity", cutoff=theirs.threshold, interval="wald").estimate[0]
    assert at_it == pytest.approx(ours.sensitivity)


def test_a_cut_off_is_a_step(fit):
    by_step = {step: fit.estimates("youden", cutoff=step, interval="wald").estimate[0] for step in (20, 40, 80, 160)}
    (best,) = fit.score().cutoff(replicates=30).itertuples()
    assert best.threshold == pytest.approx(max(by_step, key=by_step.get))
    assert best.sensitivity + best.specificity - 1 == pytest.approx(max(by_step.values()))
    assert fit.estimates("youden", cutoff=50, interval="wald").estimate[0] == pytest.approx(by_step[80])
    (strict,) = fit.score().cutoff(specificity=0.99, replicates=30).itertuples()
    assert (np.log2(strict.threshold / 10) % 1, strict.specificity >= 0.99) == (pytest.approx(0), True)


def test_a_risk_is_that_of_the_whole_step(fit):
    p, *moments = fit.estimates(["prevalence", "mean", "sd"], interval="wald").estimate
    healthy, ill = np.diff(norm.cdf(np.log([[40], [80]]), moments[:2], moments[2:]), axis=0)[0]
    risk = fit.predict({"titre": ["1:40"], "pcr": [None]})[1].item()
    assert risk == pytest.approx(expit(np.log(p * ill / ((1 - p) * healthy))))


def test_the_histogram_and_the_words_have_the_steps(fit, tmp_path):
    bars = fit.plot("histogram").axes[0].containers[0]
    assert [bar.get_x() for bar in bars] == pytest.approx(10 * 2 ** np.arange(7))
    assert [bar.get_height() for bar in bars] == [(DATA.titre == str(10 * 2**step)).sum() for step in range(7)]
    assert "a titre t meant any value from t up to 2t" in methods_text(fit, tmp_path)
    assert_same(pickle.loads(pickle.dumps(fit)).estimates(interval="wald"), fit.estimates(interval="wald"))


@pytest.mark.slow
def test_the_check_of_fit_keeps_its_size():
    p_values = [fitted(simulated(seed=seed)).goodness_of_fit().p_value.item() for seed in range(60)]
    assert np.mean(np.less(p_values, 0.05)) < 0.12
    assert 0.35 < np.mean(p_values) < 0.65


def written(form):
    """The titres with this in place of each number."""
    return DATA.assign(titre=DATA.titre.str.replace(r"(\d+)", form, regex=True))


@pytest.mark.parametrize("form", [r"1:\1", r"1/\1", r" 1 : \1 ", r"01:\1", "1\uff1a\\1"])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_every_spelling_gives_the_same_fit(fit, tmp_path, form, suffix):
    path = tmp_path / f"titres.{suffix}"
    getattr(written(form), {"csv": "to_csv", "xlsx": "to_excel"}[suffix])(path, index=False)
    assert fitted(path).loglik == pytest.approx(fit.loglik)


def test_titres_that_are_the_labels_of_codes(fit, tmp_path):
    written(r"1:\1").astype({"titre": "category", "pcr": int}).to_stata(tmp_path / "titres.dta")
    assert fitted(tmp_path / "titres.dta").loglik == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    "cell",
    [
        datetime.time(1, 40),
        datetime.timedelta(minutes=1340),
        datetime.date(1940, 1, 1),
        140 / 1440,
        "2:20",
        "1:40:00",
        "Jan-40",
    ],
    ids=str,
)
def test_what_a_spreadsheet_made_of_a_titre_is_refused_by_name(tmp_path, cell):
    import openpyxl

    book = openpyxl.Workbook()
    for row in [("titre", "pcr"), *DATA[["titre", "pcr"]].to_numpy().tolist(), (cell, True)]:
        book.active.append(row)
    book.save(tmp_path / "titres.xlsx")
    with pytest.raises(emdx.DataError, match=r"row 602 of the file.*is a time or a date"):
        fitted(tmp_path / "titres.xlsx")


def test_titres_that_were_not_declared_are_offered_the_argument():
    with pytest.raises(emdx.DataError) as refusal:
        emdx.fit_latent(written(r"1:\1"), ["titre", "pcr"], continuous="titre")
    (warning,) = (each for each in fitted(dilution=None).warnings if each.code == "dilution")
    assert offered(refusal.value) == offered(warning.message) == TITRE


def test_a_state_that_would_collapse_on_one_step_is_fitted():
    data = simulated(healthy=(1.4, 0.35))
    with pytest.raises(emdx.DataError) as refusal:
        emdx.fit_latent(
            data.assign(titre=data.titre.replace("<10", "10")),
            "titre",
            continuous={"titre": "lognormal"},
            truth=None,
            control=emdx.Control(starts=1),
        )
    assert offered(refusal.value) == TITRE
    assert fitted(data).estimates("prevalence").estimate[0] == pytest.approx(0.4, abs=0.06)


@pytest.mark.parametrize("factor", [4, 2**0.5])
def test_a_wrong_factor_is_warned_of(factor):
    (warning,) = (each for each in fitted(dilution={"titre": factor}).warnings if each.code == "dilution")
    assert offered(warning.message) == {"dilution": {"titre": 2}}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"continuous": "titre"}, "must be a log-normal test"),
        ({"dilution": {"titre": 1}}, "the factor between two steps"),
        ({"dilution": 2}, "must map a test to its factor"),
        (
            {"continuous": {"titre": "lognormal", "age": "normal"}, "dependence": [["titre", "age"]]},
            "cannot be in a block",
        ),
    ],
)
def test_what_cannot_be_is_refused(options, words):
    with pytest.raises(emdx.DataError, match=words):
        emdx.fit_latent(DATA, ["titre", "age"][: 1 + ("dependence" in options)], **TITRE | options)


@pytest.mark.slow
def test_a_formula_and_a_posterior_use_the_steps_too(fit):
    assert 0 <= fitted(accuracy="age").loglik - fit.loglik < 8
    posterior = emdx.fit_bayes(DATA, ["titre", "pcr"], **TITRE, draws=500).estimates(["prevalence", "mean", "sd"])
    expected = fit.estimates(["prevalence", "mean", "sd"], interval="wald")
    assert (abs(posterior.estimate - expected.estimate) < 0.4 * expected.std_error).all()


def test_from_the_command_line(cli, fit, tmp_path):
    written(r"1:\1").to_csv(tmp_path / "titres.csv")
    flags = "--test titre --test pcr --continuous titre=lognormal --dilution titre=2 --interval wald --json"
    assert json.loads(cli("latent", tmp_path / "titres.csv", *flags.split())[1])["loglik"] == pytest.approx(fit.loglik)


@pytest.mark.parametrize(("cell", "written", "meant"), [("<10", "<=1:5", "<10"), (">=1280", ">1:640", ">=1280")])
def test_a_limit_that_may_be_a_step_off_is_warned_of(cell, written, meant):
    messages = [each.message for each in fitted(DATA.replace(cell, written)).warnings if each.code == "dilution"]
    assert [message.endswith(f"write them as {meant}.") for message in messages] == [True]
