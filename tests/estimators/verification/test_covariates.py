"""fit_verification with covariates."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import emdx
from tests.helpers import assert_same, codes, cohort, expanded, jacobian, latent_sample, methods_text, row, table

CORRECTED = ["ml", "fi", "msi", "ipw", "dr"]
DATA = cohort()
SITES = pd.concat(
    [table(c).assign(site=s) for s, c in {"a": [40, 6, 150, 25, 35, 12], "b": [22, 9, 60, 14, 48, 30]}.items()]
)


def fit(data=DATA, tests=("t0", "t1"), **options):
    return emdx.fit_verification(data, tests, truth="disease", **{"covariates": "age + site"} | options)


@pytest.mark.parametrize("method", CORRECTED)
def test_a_saturated_formula_gives_the_stratified_closed_form(method):
    closed = fit(SITES, "scan", count="n", covariates=None, strata="site").estimates(interval="logit")
    saturated = fit(SITES, "scan", count="n", covariates="scan * site", method=method)
    assert_same(saturated.estimates(interval="logit"), closed[closed.group.isna()], 1e-8)
    assert_same(saturated.estimates(at={"site": "b"}, interval="logit"), closed[closed.group == "b"], 1e-8)


@pytest.mark.parametrize("method", ["ml", "dr"])
def test_so_it_does_for_three_states_and_levels_and_in_each_stratum(method):
    rng = np.random.default_rng(0)
    data = pd.concat([table(rng.integers(6, 60, 12), levels=3, states=3).assign(site=site) for site in "ab"])
    closed = fit(data, "scan", count="n", covariates=None, strata="site")
    saturated = fit(data, "scan", count="n", covariates="scan * site", strata="site", method=method)
    assert_same(saturated.estimates(interval="logit"), closed.estimates(interval="logit"), 1e-8)
    assert "disease, state 2" in set(saturated.coefficients().equation)


def test_naive_is_the_verified_alone():
    alone = fit(DATA.dropna(), covariates=None).estimates(interval="logit")
    assert_same(fit(method="naive").estimates(interval="logit"), alone)


def test_the_doubly_robust_estimate_and_its_sandwich_match_a_numerical_influence_function():
    data = cohort(150, seed=3)
    design, verified = np.column_stack([np.ones(150), data.t0, data.age / 10]), data.disease.notna().to_numpy()
    truth = data.disease.fillna(0).to_numpy()

    def logit(outcome, weights):
        coefficients = np.zeros(3)
        for _ in range(12):
            p = expit(design @ coefficients)
            coefficients += np.linalg.solve(
                (design.T * weights * p * (1 - p)) @ design, design.T @ (weights * (outcome - p))
            )
        return expit(design @ coefficients)

    def sensitivity(weights):
        risk = logit(truth, weights * verified)
        diseased = weights * (risk + verified / logit(verified, weights) * (truth - risk))
        return diseased @ data.t0.to_numpy() / diseased.sum()

    found = row(fit(data, "t0", covariates="age", method="dr").estimates(), "sensitivity")
    expected = [sensitivity(np.ones(150)), np.linalg.norm(jacobian(sensitivity, np.ones(150), 1e-4))]
    assert [found.estimate, found.std_error] == pytest.approx(expected, rel=1e-6)


def test_doubly_robust_is_unbiased_when_either_model_is_wrong():
    data = cohort(100_000)

    def errors(**options):
        found = row(fit(data, **options).estimates(), "prevalence")
        return abs(found.estimate - data.state.mean()) / found.std_error

    assert errors(method="dr", covariates="1", propensity="age") < 3
    assert errors(method="dr", covariates="age + site", propensity="1") < 3
    assert errors(method="ipw", covariates=None, probability="chance") < 3
    assert errors(method="dr", covariates="1", propensity="1") > 6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "dr"])
def test_the_engines_agree_and_hand_back_statsmodels_results(method, tmp_path):
    first, second = (pickle.loads(pickle.dumps(fit(method=method, engine=engine))) for engine in ("statsmodels", "jax"))
    assert "fitted with statsmodels" in methods_text(first, tmp_path)
    assert "fitted with JAX" in methods_text(second, tmp_path)
    assert_same(first.estimates(), second.estimates(), 1e-8)
    assert_same(first.coefficients(), second.coefficients(), 1e-8)
    direct = smf.logit("disease ~ t0 + t1 + age + site", DATA).fit(disp=False, cov_type="HC0")
    found = second.coefficients().query("equation == 'disease'").set_index("term").loc[direct.params.index]
    np.testing.assert_allclose(found[["estimate", "std_error"]].T, [direct.params, direct.bse], rtol=1e-7)
    assert second.models["disease"].params.to_dict() == pytest.approx(direct.params.to_dict())
    assert set(second.models) == {"disease", {"ml": "results", "dr": "verification"}[method]}
    new = DATA.drop(columns="disease").iloc[[7, 3]]
    np.testing.assert_allclose(second.predict(new)[1], direct.predict(new))
    np.testing.assert_allclose(second.predict()[1], DATA.disease.fillna(direct.predict(DATA)))


@pytest.mark.parametrize(("method", "engine"), [("ml", "auto"), ("ml", "statsmodels"), ("dr", "auto")])
def test_counts_equal_rows_even_in_a_splines_knots(method, engine):
    counts = (
        DATA[["t0", "t1", "disease"]]
        .assign(age=DATA.age.round(-1))
        .value_counts(dropna=False)
        .rename("n")
        .reset_index()
    )
    options = {"covariates": "bs(age, df=4)", "method": method, "engine": engine}
    assert_same(fit(counts, count="n", **options).estimates(), fit(expanded(counts), **options).estimates(), 1e-8)


@pytest.mark.parametrize("engine", ["statsmodels", "jax"])
def test_rescaling_a_covariate_changes_no_estimate(engine):
    seconds = DATA.assign(age=DATA.age * 31_557_600 + 4e12)
    assert_same(fit(seconds, engine=engine).estimates(), fit(engine=engine).estimates())


@pytest.mark.parametrize("options", [{"method": "dr"}, {"covariates": None}])
def test_doubling_every_row_inside_its_cluster_does_not_shrink_standard_errors(options):
    doubled = pd.concat([DATA, DATA]).reset_index(names="patient")
    clustered = fit(doubled, cluster="patient", **options)
    assert_same(clustered.estimates(interval="logit"), fit(**options).estimates(interval="logit"), 1e-8)
    drawn = clustered.estimates(interval="bootstrap", replicates=300)
    np.testing.assert_allclose(drawn.std_error, clustered.estimates().std_error, rtol=0.15)
    assert codes(fit(DATA.assign(herd=DATA.index % 12), cluster="herd", **options)) == ["few_clusters"]


def test_compare_and_every_measure_work_as_before():
    adjusted = fit()
    found, both = adjusted.compare("t0", "t1", "kappa"), adjusted.estimates("kappa")
    assert found.estimate[0] == pytest.approx(both.estimate[0] - both.estimate[1])
    assert set(both.interval) == {"profile"}
    at = adjusted.estimates("ppv", at={"age": [40, 70], "site": "east"})
    assert at.age.tolist() == [40, 40, 70, 70]
    assert at.estimate[2] > at.estimate[0]


def test_a_pattern_in_which_everyone_was_verified_needs_no_warning():
    data = DATA.assign(disease=DATA.disease.where(DATA.t0 == 0, DATA.state))
    weighted = fit(data, "t0", covariates="1", method="ipw")
    assert (weighted.converged, codes(weighted)) == (True, [])
    negatives = data.disease[data.t0 == 0].notna().mean()
    assert weighted.coefficients().estimate.tolist() == pytest.approx([np.log(negatives / (1 - negatives)), np.inf])
    assert_same(
        weighted.estimates(interval="logit"), fit(data, "t0", covariates=None).estimates(interval="logit"), 1e-8
    )


@pytest.mark.parametrize("engine", ["statsmodels", "jax"])
def test_separation_names_the_term(engine):
    separated = fit(DATA.assign(disease=DATA.disease * (DATA.site != "south")), method="fi", engine=engine)
    assert (separated.converged, codes(separated)) == (True, ["separation"])
    assert "by site[T.south] in the model of disease" in separated.warnings[0].message
    assert separated.coefficients().set_index("term").estimate["site[T.south]"] == -np.inf
    assert separated.coefficients().set_index("term").std_error.isna().to_dict() == {
        term: term == "site[T.south]" for term in separated.coefficients().term
    }


def test_a_measure_that_separation_puts_on_the_boundary_has_no_standard_error():
    found = row(fit(DATA.assign(disease=DATA.disease * DATA.t0), "t0", method="fi").estimates(), "sensitivity")
    assert (found.estimate, np.isnan(found.std_error)) == (1, True)


def test_extreme_weights_warn_with_the_effective_sample_size():
    data = DATA.assign(chance=DATA.chance.mask(DATA.index == DATA.disease.first_valid_index(), 1e-3))
    weights = 1 / data.dropna().chance
    with pytest.warns(emdx.FitWarning, match=f"effective sample size of {weights.sum() ** 2 / (weights**2).sum():.0f}"):
        fit(data, method="ipw", covariates=None, probability="chance")


def test_a_column_name_is_never_run_as_code():
    name = "1/0 + `"
    assert_same(fit(DATA.rename(columns={"t0": name}), [name, "t1"]).estimates(), fit().estimates())


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"age": DATA.age.mask(DATA.index < 3)}, {}, "'age' is blank or infinite in 3 rows"),
        ({"age": DATA.age.mask(DATA.index == 5, np.inf)}, {}, r"'age' is blank or infinite in 1 row \(.*index 5"),
        ({"age": DATA.age.astype(object).mask(DATA.index == 9, "old")}, {}, "'old' in the row with index 9"),
        ({"site": DATA.site.mask(DATA.index < 2)}, {}, "'site' is blank in 2 rows"),
        ({"months": DATA.age * 12}, {"covariates": "age + months + site"}, "age and months are collinear"),
        ({"age": 50}, {}, "age is constant"),
        ({"disease": DATA.disease.mask(DATA.site == "east")}, {}, "No verified subject has site = 'east'"),
        (
            {"young": DATA.age < 40, "disease": DATA.disease.mask(DATA.age < 40)},
            {"covariates": "young", "method": "ipw"},
            "set apart by young",
        ),
        ({"age": DATA.age.round()}, {"missing": [55]}, "counts as blank in every column"),
        (
            {"site": DATA.site.map({"east": "1.1", "north": "1.10", "south": "2"})},
            {"covariates": "C(site)"},
            "one number or two codes",
        ),
        ({"1": DATA.age}, {"covariates": "`1` + site"}, "cannot be told from the intercept"),
        ({}, {"covariates": "agee"}, "Did you mean 'age'"),
        ({}, {"covariates": "disease ~ age"}, "right-hand side only"),
        ({}, {"covariates": "age + disease"}, "names the truth"),
        ({}, {"covariates": "age +* ("}, "Cannot use covariates"),
        ({}, {"covariates": "0 + age"}, "removes the intercept"),
        ({}, {"covariates": "np.log(age - 50)"}, "not a finite number"),
        ({}, {"covariates": "I(age - age.mean())"}, "depends on the other rows"),
        ({}, {"propensity": "age"}, "no effect with method='ml'"),
        ({}, {"method": "ipw", "probability": "age"}, "at most 1"),
        ({}, {"ratio": [1, 1]}, "for the closed form"),
        ({}, {"covariates": None, "engine": "jax"}, "no effect"),
    ],
)
def test_bad_covariates_are_refused(changes, options, message):
    with pytest.raises(emdx.DataError, match=message):
        fit(DATA.assign(**changes), **options)


def test_new_data_need_known_categories_and_every_covariate():
    adjusted = fit()
    with pytest.raises(emdx.DataError, match=r"'west'.*never saw"):
        adjusted.predict({"t0": [1], "t1": [0], "age": [50], "site": ["west"]})
    with pytest.raises(emdx.DataError, match="Add 'site'"):
        adjusted.estimates(at={"age": 50})


def test_covariates_do_not_stand_in_for_a_pattern_never_verified():
    with pytest.raises(emdx.NotIdentifiedError, match="t0=0, t1=0"):
        fit(DATA.assign(disease=DATA.disease.where(DATA.t0 + DATA.t1 > 0)))
    with pytest.raises(emdx.NotIdentifiedError, match="t0=0 in group 'east'"):
        fit(
            DATA.assign(disease=DATA.disease.mask((DATA.t0 == 0) & (DATA.site == "east"))),
            "t0",
            strata="site",
            method="ipw",
        )


def test_a_missing_code_can_belong_to_one_column():
    data = DATA.assign(age=DATA.age.round())
    assert_same(fit(data.fillna(55), missing={"disease": [55]}).estimates(), fit(data).estimates())


def test_predict_needs_only_the_disease_models_columns():
    new = {"t0": [1], "t1": [0], "age": [50]}
    weighted = fit(method="dr", covariates="age", propensity="age + site")
    np.testing.assert_allclose(weighted.predict(new), fit(covariates="age").predict(new))


@pytest.mark.parametrize(
    "options", [{"at": {"age": [40, 60], "site": "east"}}, {"prevalence": 0.1}, {"prevalence": (5, 50)}]
)
def test_two_samples_take_the_options_of_estimates(options):
    halves = fit(DATA[:750]), fit(DATA[750:])
    first, second = (half.estimates("ppv", **options) for half in halves)
    found = emdx.compare(*halves, measures="ppv", **options)
    np.testing.assert_allclose(found.estimate, first.estimate - second.estimate)
    # An outside prevalence's error is common to both, and mostly cancels.
    apart = np.isclose(found.std_error, np.hypot(first.std_error, second.std_error))
    assert apart.all() == (options.get("prevalence") != (5, 50))


def crossed(n=6000):
    """Prevalence is 0.1 where sex and site agree and 0.6 elsewhere, which no additive model can give."""
    rng = np.random.default_rng(0)
    sex, site = rng.integers(0, 2, (2, n))
    data, state = latent_sample(n, np.where(sex == site, 0.1, 0.6), [(0.85, 0.9)] * 3, 1)
    verified = rng.random(n) < 0.3 + 0.4 * data.t0
    return data.assign(sex=sex, site=site, x=rng.normal(size=n), disease=np.where(verified, state, np.nan))


@pytest.mark.parametrize(
    "formula", ["x", "x + sex", "x + C(sex) + site", "x + x:C(site)", "x + t0:C(sex):C(site)", "x + C(sex) * C(site)"]
)
def test_each_group_keeps_its_own_prevalence_whatever_the_formula_says(formula):
    found = fit(crossed(), "t0", strata=["sex", "site"], covariates=formula, method="fi").estimates("prevalence")
    assert found.estimate[1:].tolist() == pytest.approx([0.1, 0.6, 0.6, 0.1], abs=0.04)


def test_crossed_groups_are_statsmodels_interaction():
    data = crossed()
    found = fit(data, "t0", strata=["sex", "site"], covariates="x", method="fi").coefficients()
    direct = smf.logit("disease ~ t0 + x + sex * site", data).fit(disp=False).params
    assert found.term.tolist()[3:] == ["sex[T.1]", "site[T.1]", "sex[T.1]:site[T.1]"]
    np.testing.assert_allclose(found.estimate, direct, atol=1e-7)


def test_nested_groups_and_a_cell_that_nobody_is_in():
    data = crossed().query("sex + site < 2").assign(herd=lambda d: 2 * d.sex + d.site)
    both, nested, one = (
        fit(data, "t0", strata=by, covariates="x") for by in (["sex", "site"], ["sex", "herd"], "herd")
    )
    assert_same(both.estimates(), one.estimates(), 1e-8)
    assert_same(nested.estimates(), one.estimates(), 1e-8)
    with pytest.raises(emdx.DataError, match="is not a group"):
        both.estimates(at={"x": 0, "sex": 1, "site": 1})


@pytest.mark.parametrize(
    "term",
    [
        "I(age > np.quantile(age, 0.8))",
        "I(age >= np.median(age))",
        "np.minimum(age, np.quantile(age, 0.999))",
        "I(age / age.max())",
        "age.rank()",
        "I(age > age.mean() + 2.5 * age.std()):t0",
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_term_that_reads_other_rows_is_refused_in_any_order(term, seed):
    with pytest.raises(emdx.DataError, match="depends on the other rows"):
        fit(DATA.sample(frac=1, random_state=seed), covariates=f"site + {term}")


def test_unusual_terms_that_read_only_their_own_row_are_kept():
    knots = np.quantile(DATA.age, [0.3, 0.6]).tolist()
    learnt = fit(covariates="bs(age, knots=np.quantile(age, [0.3, 0.6]), degree=1) + site.isin(['east'])")
    stated = fit(covariates=f"bs(age, knots={knots}, degree=1) + I(site == 'east')")
    at = {"age": [40, 70], "site": "east"}
    assert_same(learnt.estimates(at=at), stated.estimates(at=at))


def test_a_row_with_a_count_of_zero_may_hold_anything():
    data = DATA.assign(n=1)
    odd = data[:4].assign(n=0, age=[np.nan, 500, 50, 50], site=["east", "east", "moon", "east"], chance=0, disease=None)
    options = {"count": "n", "covariates": "bs(age, df=4) + site", "method": "dr", "probability": "chance"}
    padded = fit(pd.concat([odd, data]), **options)
    assert_same(padded.estimates(), fit(data, **options).estimates())
    with pytest.warns(emdx.FitWarning, match="3 rows"):
        assert padded.predict()[1][:4].isna().tolist() == [True, True, True, False]


def test_a_file_of_the_verified_alone_is_for_ipw():
    alone = {"t0": [1, 1, 0, 0], "disease": [1, 0, 1, 0], "n": [80, 120, 4, 76], "p": [1, 1, 0.1, 0.1]}
    options = {"count": "n", "probability": "p", "covariates": None}
    with pytest.raises(emdx.DataError, match="pass method='ipw'"):
        fit(alone, "t0", method="dr", **options)
    with pytest.raises(emdx.DataError, match="pass method='ipw'"):
        emdx.fit_roc(alone, "t0", truth="disease", **options)
    assert row(fit(alone, "t0", method="ipw", **options).estimates(), "sensitivity").estimate == pytest.approx(80 / 120)


@pytest.mark.parametrize("cluster", [None, "herd"])
def test_chances_that_do_not_match_who_was_verified_warn(cluster):
    data, options = DATA.assign(herd=DATA.index // 2), {"method": "dr", "probability": "chance", "cluster": cluster}
    assert codes(fit(data, **options)) == []
    assert codes(fit(data[data.disease.notna() | (data.index % 3 == 0)], **options)) == ["unlikely_chances"]


@pytest.mark.parametrize("method", ["ipw", "dr"])
@pytest.mark.parametrize("seed", range(4))
def test_weighting_complete_data_changes_nothing(method, seed):
    data = cohort(500, seed).assign(disease=lambda data: data.state)
    weighted = fit(data, covariates="age + I(age > 60) + site", method=method)
    assert (weighted.converged, codes(weighted)) == (True, [])
    assert_same(weighted.estimates(interval="logit"), fit(data, covariates=None).estimates(interval="logit"), 1e-8)


def test_a_file_of_the_verified_alone_gives_no_bounds_and_no_rates_to_plan_with():
    data = {"scan": [1, 1, 0, 0], "disease": [1, 0, 1, 0], "n": [80, 20, 5, 45], "p": [0.8, 0.8, 0.2, 0.2]}
    fit = emdx.fit_verification(data, "scan", truth="disease", count="n", method="ipw", probability="p")
    with pytest.raises(emdx.DataError, match="these data lack"):
        fit.bounds()
    with pytest.raises(emdx.DataError, match="verification="):
        emdx.Design.from_fit(fit)
    assert emdx.Design.from_fit(fit, verification=0.5).prevalence == pytest.approx(125 / 375)


@pytest.mark.parametrize(
    "formula",
    [
        "bs(age, df=20000)",
        "cr(age, 2 * 10**4)",
        "poly(age, 6000)",
        "bs(age, knots=np.linspace(40, 60, 6000))",
        "bs(age, df=80):cr(chance, df=80)",
        "C(np.round(age, 1)):C(np.round(chance, 2))",
        "C(site, levels=np.arange(10**5))",
        "*".join(f"I(age + {k})" for k in range(30)),
        f"({' + '.join(f'I(age + {k})' for k in range(30))})**12",
    ],
    ids=range(9),
)
def test_a_formula_past_the_limit_is_refused_before_it_is_built(formula):
    with pytest.raises(emdx.DataError, match="over 5,000 columns"):
        emdx.fit_verification(cohort(400), "t0", truth="disease", covariates=formula)
