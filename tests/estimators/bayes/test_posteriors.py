"""Bayesian fits whose priors, groups and dependence must mean what the output says."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import emdx
from emdx.estimators.bayes.draws import Draws
from emdx.estimators.bayes.identification import is_identified
from emdx.estimators.bayes.monitors import Names, from_stated
from emdx.models import posterior
from emdx.models.parts.dependent import Pairs
from emdx.models.parts.saturated_block import SaturatedBlock
from tests.helpers import assert_same, codes, cohort, methods_text, offered

from .test_bayes_models import prepared


@pytest.mark.parametrize(
    "formula", ["age", "age * site", "age:C(site)", "age + I(age * (site == 'north'))", "age * site * t3"]
)
def test_a_populations_prior_is_for_its_prevalence_at_the_mean_covariates(formula):
    data = cohort(300)
    model = prepared(data, ["t0"], truth="state", population="site", prevalence=formula).model
    names = Names(model).of_unknowns
    stated = dict(zip(names, np.random.default_rng(0).uniform(0.2, 0.8, len(names)), strict=True))
    draws = Draws(model, from_stated(model, np.array([[*stated.values()]])), None)
    for site in ("east", "north", "south"):
        everyone_there = emdx.data.opening.as_table(data.assign(site=site, t0=np.nan, state=np.nan))
        subjects = model.read(everyone_there)[1]
        logits = logit(draws.risks(subjects)[subjects.rows, 1])
        assert expit(logits.mean()) == pytest.approx(stated[f"prevalence:{site}"])


def test_the_posterior_with_an_interaction_does_not_depend_on_where_a_covariate_has_its_zero():
    data, logliks = cohort(300), []
    for shifted in (data, data.assign(age=data.age - 55)):
        model = prepared(shifted, ["t0"], truth="state", population="site", prevalence="age * site").model
        values = np.random.default_rng(0).uniform(0.2, 0.8, len(model.posterior.unknowns))
        logliks.append(posterior.loglik(model.posterior, values, model.observed))
    assert logliks[0] == pytest.approx(logliks[1])


GOLD = {"tests": "t", "truth": "d", "count": "n"}


def two_by_twos(rows, subjects):
    """A table of counts for each (label, prevalence, sensitivity, specificity)."""
    cells = [
        (label, t, d, round(subjects * (p if d else 1 - p) * abs((t != d) - (se if d else sp))))
        for label, p, se, sp in rows
        for t, d in product((0, 1), repeat=2)
    ]
    return pd.DataFrame(cells, columns=["group", "t", "d", "n"])


@pytest.fixture(scope="module")
def herds():
    data = two_by_twos(
        [(herd, p, 0.8, 0.9) for herd, p in zip((11, 12, 13, 14), (0.12, 0.23, 0.4, 0.6), strict=True)], 3000
    )
    return emdx.fit_bayes(data, **GOLD, prevalence="(1 | group)", draws=500)


@pytest.fixture(scope="module")
def meta():
    rows = [("A", 0.3, 0.6, 0.7), ("B", 0.4, 0.8, 0.85), ("C", 0.2, 0.9, 0.9), ("D", 0.3, 0.93, 0.95)]
    return emdx.fit_bayes(two_by_twos(rows, 2000), **GOLD, population="group", accuracy="(1 | group)", draws=500)


@pytest.mark.slow
def test_dic_counts_a_parameter_for_each_large_group(herds, meta):
    assert herds.effective_params == pytest.approx(4 + 2, abs=0.7)
    assert meta.effective_params == pytest.approx(4 * 3, abs=1)


@pytest.mark.slow
def test_a_negative_effective_number_of_parameters_is_not_ranked(herds):
    table = emdx.compare_models(herds, replace(herds, dic=herds.dic - 30, effective_params=-9.0))
    assert table.delta_dic.isna().tolist() == [False, True]
    assert [warning["code"] for warning in table.attrs["warnings"]] == ["unusable_dic"]


@pytest.mark.parametrize(
    "options",
    [
        {"prevalence": "age + (1 | site / herd)", "states": 3},
        {"accuracy": "(1 | herd)", "dependence": [["t0", "t1"]]},
        {"accuracy": "age + (1 | herd)", "dependence": "random"},
        {"tests": ["t0", "od"], "continuous": "od", "accuracy": "(1 | herd) + (1 | site)"},
        {"truth": "disease", "selection": "t0 + (1 | herd)"},
        {"prevalence": "(1 | herd)", "operator": "site"},
    ],
    ids=str,
)
def test_centring_the_effects_of_groups_keeps_the_likelihood(options):
    model = prepared(cohort(120).assign(herd=np.arange(120) % 4, od=np.sin(np.arange(120))), **options).model
    values = np.random.default_rng(0).uniform(0.2, 0.8, (1, len(model.posterior.unknowns)))
    expected = posterior.loglik(model.posterior, values[0], model.observed)
    assert Draws(model, values, None).loglik_at_mean() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "identified"),
    [
        ({}, False),
        ({"truth": "disease"}, False),
        ({"known": {"t2": (1.0, 1.0)}}, True),
        ({"known": {"t2": (None, 0.9)}}, True),
        ({"validation": {"t2": {"sensitivity": (40, 50)}}}, True),
        ({"known": {"t2": (0.9, 0.9)}, "population": "t3", "prevalence": "age"}, True),
        ({"known": {"t0": (0.9, 0.9)}, "tests": ["t0"]}, False),
        ({"known": {"t2": (None, 0.9)}, "dependence": [["t0", "t1"]], "tests": ["t0", "t1", "t2", "t3"]}, True),
    ],
    ids=str,
)
def test_operators_errors_are_identified_by_any_accuracy_from_outside(options, identified):
    """An error e that all share turns a rate r into e + (1 - 2e) r, which only a known r can undo."""
    assert is_identified(prepared(cohort(400), operator="site", **options).model) == identified


@pytest.mark.slow
def test_arviz_labels_each_effect_by_its_group(herds, meta):
    effects = herds.to_arviz().posterior["effect:prevalence: group"]
    assert effects.group.values.tolist() == [11, 12, 13, 14]
    assert effects.sel(group=14).mean() - effects.sel(group=11).mean() == pytest.approx(
        logit(0.6) - logit(0.12), abs=0.05
    )
    assert meta.to_arviz().posterior.group.values.tolist() == list("ABCD")


def paired(in_diseased, in_healthy):
    """The expected table of four tests, of which a and b have these covariances."""

    def pair(p, q, covariance, a, b):
        return (p if a else 1 - p) * (q if b else 1 - q) + (covariance if a == b else -covariance)

    cells = []
    for a, b, c, e in product((0, 1), repeat=4):
        diseased = 400 * pair(0.6, 0.5, in_diseased, a, b) * (0.2, 0.8)[c] * (0.3, 0.7)[e]
        healthy = 600 * pair(0.1, 0.1, in_healthy, a, b) * (0.9, 0.1)[c] * (0.95, 0.05)[e]
        cells.append((a, b, c, e, round(diseased + healthy)))
    return {"data": pd.DataFrame(cells, columns=[*"abce", "n"]), "tests": list("abce"), "count": "n", "draws": 500}


@pytest.mark.slow
def test_a_negatively_dependent_pair_warns_and_the_free_family_fits_it():
    study = paired(-0.15, 0.03) | {"dependence": [["a", "b"]]}
    positive = emdx.fit_bayes(**study)
    (warning,) = (warning for warning in positive.warnings if warning.code == "dependence_at_limit")
    assert "dependence:a:b, diseased piles up at 0" in warning.message
    assert "allows only positive dependence" in " ".join(positive.summary().split())
    free = emdx.fit_bayes(**study, **offered(warning))
    assert "dependence_at_limit" not in codes(free)
    assert free.estimates("covariance").estimate.tolist() == pytest.approx([0.03, -0.15], abs=0.02)
    assert "dependence_at_limit" not in codes(emdx.fit_bayes(**paired(0.1, 0.03), dependence=[["a", "b"]]))


@pytest.mark.parametrize(("a", "b"), [(0.3, 0.4), (0.8, 0.7)])
def test_the_free_family_runs_from_one_frechet_bound_to_the_other(a, b):
    pairs = Pairs(SaturatedBlock(1, (0, 1), (2, 2)), (0,), "free")
    both = pairs.theta(np.array([[1 - a, 1 - b, u] for u in (0, 0.5, 1)]), {})[:, 3]
    assert both == pytest.approx(np.linspace(max(0, a + b - 1), min(a, b), 3))


@pytest.mark.slow
def test_with_no_data_the_correlation_family_gives_the_priors_that_it_shows(tmp_path):
    shapes = {"sensitivity:a": (4.44, 13.31), "sensitivity:b": (21.96, 5.49), "dependence": (5, 5)}
    data = {"a": [1, 0, None, None], "b": [None, None, 1, 0]}
    fit = emdx.fit_bayes(data, ["a", "b"], dependence={1: [["a", "b"]]}, family="correlation", priors=shapes, draws=200)
    a, b, correlation = (np.random.default_rng(seed).beta(*own, 10**6) for seed, own in enumerate(shapes.values()))
    possible = a * b + correlation * np.sqrt(a * b * (1 - a) * (1 - b)) < np.minimum(a, b)
    shown = fit.diagnostics().set_index("parameter")
    for name, draws in {"sensitivity:a": a, "sensitivity:b": b, "dependence:a:b, diseased": correlation}.items():
        distribution = stats.beta(shown.prior_a[name], shown.prior_b[name])
        assert (distribution.mean(), distribution.std()) == pytest.approx(
            (draws[possible].mean(), draws[possible].std()), abs=0.01
        )
    assert shown.loc["specificity:a", ["prior_a", "prior_b"]].tolist() == [1, 1]
    assert "That implies about Beta(" in methods_text(fit, tmp_path)


def block(**options):
    """Of the 20 healthy subjects, 19 are negative on a."""
    positive = {1: np.array([0.85, 0.8, 0.7]), 0: np.array([0.05, 0.1, 0.1])}
    cells = [(*y, d, round(20 * np.abs(1 - positive[d] - y).prod())) for *y, d in product((0, 1), repeat=4)]
    data = pd.DataFrame(cells, columns=[*"abcd", "n"])
    return {"data": data, "tests": list("abc"), "truth": "d", "count": "n", "dependence": [list("abc")], **options}


def test_the_priors_of_a_block_are_not_called_flat(tmp_path):
    fit = emdx.fit_bayes(**block())
    for said in (methods_text(fit, tmp_path), " ".join(fit.summary().split())):
        assert "a Dirichlet of ones for the joint results of a, b and c" in said
        assert "That implies Beta(4, 4) for specificity of a, specificity of b" in said


def test_a_weakened_prior_keeps_its_mode_in_a_block_too():
    priors = prepared(**block(priors={"specificity:a": (39, 3)}))
    assert dict(priors.weakened())["weaker specificity:a"].given["specificity:a"].tolist() == [10.5, 1.5]


@pytest.mark.slow
def test_a_weakened_prior_that_would_be_improper_is_left_out_with_a_warning():
    priors = {"specificity:a": (20, 3), "specificity:b": (20, 1.5), "specificity:c": (20, 1.4)}
    table = emdx.fit_bayes(**block(priors=priors, draws=100)).prior_sensitivity("prevalence")
    assert table.priors.tolist() == ["as given", "weaker specificity:b", "weaker specificity:c", "all flat"]
    assert any("no rows for weaker specificity:a" in warning["message"] for warning in table.attrs["warnings"])


def prior_predictive_tail(weight, right, tested):
    foreseen = stats.betabinom(tested, 0.96 * weight, 0.04 * weight)
    return min(foreseen.cdf(right), foreseen.sf(right - 1))


PANELS = [(14, 20), (18, 20), (20, 20), (90, 90), (300, 300), (930, 1000)]
PLAIN_CASES = [
    (weight, *panel)
    for weight, panel in product([50, 2_000, 10**6], PANELS)
    if not 0.0005 < prior_predictive_tail(weight, *panel) < 0.01
]


@pytest.mark.slow
@pytest.mark.parametrize(("weight", "right", "tested"), PLAIN_CASES)
def test_a_prior_however_firm_conflicts_with_data_that_it_makes_very_unlikely(weight, right, tested):
    data = {"t": [1, 0, 0, 1], "d": [1, 1, 0, 0], "n": [right, tested - right, 45, 5]}
    fit = emdx.fit_bayes(data, **GOLD, priors={"sensitivity:t": (0.96 * weight, 0.04 * weight)})
    assert ("prior_conflict" in codes(fit)) == (prior_predictive_tail(weight, right, tested) < 0.0005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"priors": {"sensitivity:t0": (9900, 100), "specificity:t0": (8000, 2000)}}, "sensitivity:t0"),
        (
            {"truth": "state", "priors": {"specificity:t1": (5000, 5000)}, "dependence": [["t0", "t1", "t2"]]},
            "specificity:t1",
        ),
        ({"truth": "state", "prevalence": "age", "priors": {"slopes": 0.005}}, "slope:prevalence: age"),
        ({"truth": "grade", "priors": {"prevalence": (9000, 9000, 500)}}, "prevalence, state 2"),
    ],
    ids=["no truth", "in a block", "a slope", "three states"],
)
def test_any_kind_of_firm_prior_can_conflict(options, name):
    data = cohort(400).assign(grade=lambda rows: rows.state + rows.t3)
    fit = emdx.fit_bayes(data, ["t0", "t1", "t2"], draws=200, **options)
    (said,) = (warning.message for warning in fit.warnings if warning.code == "prior_conflict")
    assert name in said
    assert "specificity:t0" not in said


@pytest.mark.slow
def test_at_one_study_gives_that_studys_accuracy(meta):
    own = meta.estimates(["sensitivity", "ppv"]).query("group == 'A'")
    assert own.estimate.iloc[0] == pytest.approx(0.6, abs=0.01)
    assert_same(meta.estimates(["sensitivity", "ppv"], at={"group": "a"}), own)
    with pytest.raises(emdx.DataError, match=r"never saw|has seen"):
        meta.estimates(at={"group": "E"})


@pytest.mark.slow
def test_at_may_name_a_group_that_is_no_covariate(herds):
    assert_same(herds.estimates("prevalence", at={"group": [11, 12, 13, 14]}), herds.estimates("prevalence")[1:])
    with pytest.raises(emdx.DataError, match=r"never saw\. Use 11, 12, 13 or 14"):
        herds.estimates(at={"group": 1})


@pytest.mark.slow
def test_a_typical_study_has_the_intercepts_accuracy_and_leads_the_results(meta, tmp_path):
    intercept = meta.coefficients().query("term == 'Intercept'").iloc[-1]
    typical = meta.estimates("sensitivity", typical=True)
    assert typical[["estimate", "lower", "upper"]].to_numpy()[0] == pytest.approx(
        expit(intercept[["estimate", "lower", "upper"]].to_numpy(float))
    )
    pooled = meta.estimates("sensitivity").iloc[0]
    shown = [f"{own.lower:.3f} to {own.upper:.3f}" for own in (typical.iloc[0], pooled)]
    opening, heading, tables = meta.report(tmp_path / "meta.html").read_text().partition("A typical group")
    assert opening.lower().index("in a typical group") < opening.index("Pooled over")
    for text in (meta.summary(), heading + tables):
        assert text.index("A typical group") < text.index(shown[0]) < text.index("Pooled over") < text.index(shown[1])
    assert meta.to_dict("sensitivity")["typical"] == meta.to_dict("sensitivity", typical=True)["estimates"]


@pytest.mark.slow
def test_only_what_the_effects_move_is_repeated_for_a_typical_group(herds):
    assert [own["measure"] for own in herds.to_dict()["typical"]] == ["prevalence", "ppv", "npv"]
    with pytest.raises(emdx.DataError, match="typical= needs"):
        emdx.two_by_two(tp=8, fp=2, fn=3, tn=9).estimates(typical=True)


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "warns"), [(0.2, False), (3, True)])
def test_a_measurement_with_only_a_plate_effect_has_a_cut_off(shift, warns):
    """In each plate the states are normal with one spread, so the best cut-off is halfway between their means."""
    rng, plate = np.random.default_rng(1), np.arange(120) % 2
    state = rng.random(120) < 0.5
    data = {"od": rng.normal(2 * state + shift * plate, 0.5), "d": state * 1, "plate": plate}
    fit = emdx.fit_bayes(data, "od", truth="d", continuous="od", accuracy="(1 | plate)", draws=100)
    for at, expected in (({"plate": 0}, 1), ({"plate": 1}, 1 + shift)):
        table = fit.score("od", at=at).cutoff()
        assert table.threshold.item() == pytest.approx(expected, abs=0.2)
        assert not table.attrs["warnings"]
    for table in (fit.score("od").cutoff(), fit.grey_zone(), fit.score("od").partial_auc(0.2)):
        assert [warning["code"] for warning in table.attrs["warnings"]] == (["pooled_groups"] if warns else [])
    assert not fit.score("od", typical=True).cutoff().attrs["warnings"]
    assert ("pooled_groups" in fit.summary()) == warns


@pytest.mark.slow
def test_a_typical_plates_cut_off_agrees_with_its_estimates_and_its_plot():
    """With two plates, the typical one is very uncertain. That must not pass for spread within it."""
    rng, plate = np.random.default_rng(1), np.arange(200) % 2
    state = rng.random(200) < 0.5
    data = {"od": rng.normal(2 * state + plate, 0.5), "d": state * 1, "plate": plate}
    fit = emdx.fit_bayes(data, "od", truth="d", continuous="od", accuracy="(1 | plate)", draws=100)
    best = fit.score("od", typical=True).cutoff().iloc[0]
    there = fit.estimates(["sensitivity", "specificity"], cutoff={"od": best.threshold}, typical=True)
    assert there.estimate.tolist() == pytest.approx([best.sensitivity, best.specificity], abs=0.002)
    (band,) = (patch for patch in fit.plot(typical=True).axes[0].patches if patch.get_zorder() == 0)
    drawn = [band.get_x(), band.get_x() + band.get_width()]
    assert drawn == pytest.approx(fit.grey_zone(typical=True).threshold.tolist(), abs=0.01)


@pytest.mark.slow
def test_a_typical_group_cannot_also_be_a_named_one(herds):
    with pytest.raises(emdx.DataError, match="Leave out one or the other"):
        herds.estimates(at={"group": 11}, typical=True)


@pytest.mark.slow
def test_a_report_says_how_to_get_the_typical_study_and_what_its_predictive_values_take(meta, tmp_path):
    page = meta.report(tmp_path / "meta.html").read_text()
    assert "fit.estimates(typical=True)" in page
    assert "and also pooled over the groups" in page
    assert "takes the prevalence of these subjects" in page
    assert "mean of each of a formula" not in page


@pytest.mark.slow
def test_the_command_compares_tests_in_a_typical_study_too(tmp_path, cli):
    path = tmp_path / "studies.csv"
    cohort(120).assign(study=np.arange(120) % 3).to_csv(path, index=False)
    flags = ["--test", "t0", "--test", "t1", "--truth", "state", "--accuracy", "(1 | study)", "--draws", "100"]
    result = json.loads(cli("bayes", path, *flags, "--compare", "t0,t1", "--measure", "sensitivity", "--json")[1])
    (typical,), (pooled, *_) = result["typical_comparisons"], result["comparisons"]
    assert pooled["group"] is None
    assert typical["upper"] - typical["lower"] > pooled["upper"] - pooled["lower"]
