"""The general latent-state model, on data simulated from each of its kinds."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emdx
from emdx.estimators.latent import search
from tests.helpers import assert_same, codes, draw, hessian_errors, latent_sample, row

ACCURACY = [(0.9, 0.85), (0.8, 0.9), (0.7, 0.95), (0.85, 0.8)]
NAMES = ["t0", "t1", "t2", "t3"]
CORE = ["prevalence", "sensitivity", "specificity"]


def collapsed(data):
    return data.value_counts(dropna=False).rename("n").reset_index()


def chances(results, positive):
    """P(each row's results), over a last axis of tests; a missing result is certain."""
    return np.where(np.isnan(results), 1, np.where(results == 1, positive, 1 - positive)).prod(axis=-1)


def assert_right(found, truth, loglik, fit, nuisance=()):
    """Near the truth, at the likelihood claimed, and with the standard errors of a finite-difference Hessian."""
    point = np.array([*found.estimate, *nuisance])
    assert fit.converged
    assert (np.abs(found.estimate - truth) < 3.5 * found.std_error).all()
    assert fit.loglik == pytest.approx(loglik(point), abs=1e-3 if len(nuisance) else 1e-7)
    np.testing.assert_allclose(found.std_error, hessian_errors(loglik, point)[: len(found)], rtol=2e-3)


def test_missing_results_some_truth_and_a_known_reference_together():
    data, state = latent_sample(6000, 0.3, ACCURACY)
    rng = np.random.default_rng(1)
    data = data.mask(np.eye(4, dtype=bool)[rng.integers(4, size=6000)])
    data = collapsed(data.assign(disease=np.where((data.t0 == 1) & (rng.random(6000) < 0.2), state, np.nan)))
    fit = emdx.fit_latent(data, NAMES, truth="disease", count="n", known={"t3": ACCURACY[3]})

    def loglik(at):
        se, sp = np.append(at[1:], ACCURACY[3]).reshape(4, 2).T
        diseased, healthy = (chances(data[NAMES].to_numpy(), rate) for rate in (se, 1 - sp))
        return data.n @ np.log(at[0] * diseased * (data.disease != 0) + (1 - at[0]) * healthy * (data.disease != 1))

    assert_right(fit.estimates(CORE), [0.3, *np.ravel(ACCURACY[:3])], loglik, fit)


def test_hui_and_walters_populations(communities):
    found = communities.estimates(CORE)
    assert row(found, "sensitivity", test="a")[["estimate", "std_error"]].tolist() == pytest.approx(
        [0.9265949713, 0.02094910146], abs=1e-6
    )
    assert (communities.loglik, communities.n_params) == (pytest.approx(-4957.827459), 9)
    data = emdx.datasets.load("communities")

    def loglik(at):
        se, sp = at[5:].reshape(2, 2).T
        prevalence, results = at[data.community - 1], data[["a", "b"]].to_numpy()
        return data.n @ np.log(prevalence * chances(results, se) + (1 - prevalence) * chances(results, 1 - sp))

    assert_right(found[1:], [0, 0.15, 0.3, 0.45, 0.7, 0.9, 0.95, 0.6, 0.9], loglik, communities)
    assert found.estimate[0] == pytest.approx(
        np.average(found.estimate[1:6], weights=data.groupby("community").n.sum())
    )


@pytest.mark.parametrize("variance", ["sem", "information"])
def test_a_dependent_block_with_some_of_its_results_missing(variance):
    data, state = latent_sample(20000, 0.4, ACCURACY)
    rng = np.random.default_rng(2)
    cells = draw(rng, np.array([[0.8, 0.05, 0.05, 0.1], [0.15, 0.05, 0.1, 0.7]])[state])
    data = collapsed(data.assign(t0=cells // 2, t1=np.where(rng.random(20000) < 0.3, np.nan, cells % 2)))
    fit = emdx.fit_latent(data, NAMES, count="n", dependence=[["t0", "t1"]], variance=variance)
    results = data[NAMES].to_numpy()
    sign = np.nan_to_num((2 * results[:, 0] - 1) * (2 * results[:, 1] - 1))

    def loglik(at):
        se, sp = at[1:9].reshape(4, 2).T
        healthy, diseased = (
            (chances(results[:, :2], rate[:2]) + sign * covariance) * chances(results[:, 2:], rate[2:])
            for rate, covariance in zip((1 - sp, se), at[9:], strict=True)
        )
        return data.n @ np.log(at[0] * diseased + (1 - at[0]) * healthy)

    truth = [0.4, 0.8, 0.85, 0.75, 0.85, *np.ravel(ACCURACY[2:]), 0.1 - 0.15**2, 0.7 - 0.6]
    assert_right(fit.estimates([*CORE, "covariance"], interval="wald"), truth, loglik, fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "loadings"),
    [("random", [0.8]), ("random_by_state", [[0.5], [1.1]]), ("random_by_test", [0.4, 0.9, 1.0, 0.6, 0.8, 0.5])],
)
def test_a_random_effect(form, loadings):
    from scipy.optimize import minimize

    accuracy, names = np.array([*ACCURACY, (0.88, 0.92), (0.75, 0.9)]), [f"t{i}" for i in range(6)]
    data = pd.DataFrame(np.indices((2,) * 6).reshape(6, -1).T, columns=names)
    effect = np.linspace(-8, 8, 161)[:, None, None, None]

    def probabilities(at):
        se, sp = at[1:13].reshape(6, 2).T
        loading = np.reshape(at[13:], np.shape(loadings))
        positive = stats.norm.cdf(stats.norm.ppf([1 - sp, se]) * np.sqrt(1 + loading**2) + loading * effect)
        given = chances(data[names].to_numpy()[:, None], positive)
        return 0.1 * stats.norm.pdf(effect.ravel()) @ (given @ [1 - at[0], at[0]])

    def loglik(at):
        return data.n @ np.log(probabilities(at))

    truth = np.array([0.35, *accuracy.ravel(), *np.ravel(loadings)])
    data["n"] = np.random.default_rng(3).multinomial(50000, probabilities(truth))
    fit = emdx.fit_latent(data, names, count="n", dependence=form, control=emdx.Control(starts=6))
    found = fit.estimates(CORE, interval="wald")
    best = minimize(lambda b: -loglik(np.append(found.estimate, b)), truth[13:], method="L-BFGS-B", tol=1e-14).x
    assert fit.n_params == len(truth)
    assert_right(found, truth[:13], loglik, fit, best)
    assert (fit.estimates("covariance", interval="wald").lower > 0).all()


@pytest.fixture(scope="module")
def three_states():
    rng, matrix = np.random.default_rng(4), np.array([[0.8, 0.15, 0.05], [0.15, 0.7, 0.15], [0.05, 0.15, 0.8]])
    state = draw(rng, np.tile([0.5, 0.2, 0.3], (20000, 1)))
    data = pd.DataFrame({name: draw(rng, matrix[state]) for name in NAMES[:3]})
    return collapsed(data.assign(t3=(rng.random(20000) < np.array([0.1, 0.5, 0.9])[state]).astype(int))), matrix


def test_three_states_with_a_known_matrix_and_a_test_with_fewer_levels(three_states):
    data, matrix = three_states
    fit = emdx.fit_latent(data, NAMES, count="n", known={"t2": matrix.tolist()})
    assert set(fit.estimates(interval="wald").query("test == 't3'").measure) == {"classification"}
    assert fit.n_params == 2 + 6 + 6 + 3, "the two-level test must not be padded to three"
    found = fit.estimates(["prevalence", "classification"], interval="wald")
    found = found[(found.result != 0) & (found.index > 0)]

    def completed(free):
        return np.column_stack([1 - free.sum(axis=1), free])

    def loglik(at):
        tables = [completed(part.reshape(3, -1)) for part in np.split(at[2:], [6, 12])]
        given = tables[0][:, data.t0] * tables[1][:, data.t1] * matrix[:, data.t2] * tables[2][:, data.t3]
        return data.n @ np.log(completed(at[None, :2])[0] @ given)

    assert_right(found, [0.2, 0.3, *np.tile(matrix[:, 1:].ravel(), 2), 0.1, 0.5, 0.9], loglik, fit)


def test_states_come_out_in_the_same_order_from_any_start(three_states, monkeypatch):
    data, _ = three_states
    usual, found = search.starting_points, []
    for seed, order in enumerate([[0, 1, 2], [2, 0, 1], [1, 0, 2]]):
        monkeypatch.setattr(
            search, "starting_points", lambda m, *rest, o=order: np.array([m.permuted(t, o) for t in usual(m, *rest)])
        )
        fit = emdx.fit_latent(data, NAMES, count="n", states=3, control=emdx.Control(seed=seed))
        found.append(fit.estimates(interval="wald"))
    np.testing.assert_allclose(found[0].estimate[:3], [0.5, 0.2, 0.3], atol=0.02)
    for other in found[1:]:
        assert_same(found[0], other, 1e-7)


def test_one_failed_start_does_not_end_the_fit(monkeypatch):
    data, usual = latent_sample(500, 0.3, ACCURACY)[0], search.starting_points
    expected = emdx.fit_latent(data, NAMES)
    for failing, warned in ((1, []), (9, ["single_start"])):
        spoiled = np.where(np.arange(10) < failing, np.nan, 1)[:, None]
        monkeypatch.setattr(search, "starting_points", lambda *given, s=spoiled: usual(*given) * s)
        fit = emdx.fit_latent(data, NAMES)
        assert fit.loglik == pytest.approx(expected.loglik)
        assert (fit.starts, fit.starts_at_best, codes(fit)) == (10, 10 - failing, warned)
        assert f"{failing} failed" in " ".join(fit.summary().split())


@pytest.mark.slow
def test_over_a_thousand_tests_do_not_underflow_or_outweigh_the_truth():
    data, state = latent_sample(100, 0.4, [(0.75, 0.75)] * 1100)
    truth = np.where(np.arange(100) < 5, state, np.nan)
    truth[0] = 1 - truth[0]
    fit = emdx.fit_latent(data.assign(disease=truth), list(data), truth="disease", control=emdx.Control(starts=2))
    state[0] = truth[0]
    assert fit.converged
    np.testing.assert_allclose(fit.predict()[1], state, atol=1e-9)
    found = fit.estimates("prevalence")
    assert found.std_error[0] == pytest.approx(np.sqrt(state.var() / 100))
    assert found.interval[0] == "beta"


def test_more_than_five_thousand_parameters_are_refused():
    data = latent_sample(30, 0.4, [(0.75, 0.75)] * 40)[0]
    with pytest.raises(emdx.DataError, match="limit is 5,000"):
        emdx.fit_latent(data, list(data), dependence=[list(data)])


@pytest.mark.parametrize("complete", [0, 1])
def test_one_complete_row_or_none(complete):
    data = latent_sample(800, 0.3, ACCURACY)[0]
    blank = np.eye(4, dtype=bool)[np.arange(800) % 4] & (np.arange(800) >= complete)[:, None]
    fit = emdx.fit_latent(data.mask(blank), NAMES)
    assert (fit.converged, fit.to_dict("prevalence")["subjects"]) == (True, 800)
    assert fit.estimates("prevalence").estimate[0] == pytest.approx(0.3, abs=0.07)


def test_predict_is_bayes_rule_row_by_row_and_exact_where_the_truth_is_known():
    data, state = latent_sample(400, 0.3, ACCURACY)
    data = data.assign(disease=np.where(np.arange(400) % 5, np.nan, state)).set_axis(np.arange(400)[::-1])
    fit = emdx.fit_latent(data, NAMES, truth="disease")
    prevalence, *rest = fit.estimates(CORE, interval="wald").estimate
    se, sp = np.reshape(rest, (4, 2)).T
    odds = prevalence / (1 - prevalence) * chances(data[NAMES].to_numpy(), se) / chances(data[NAMES].to_numpy(), 1 - sp)
    found = fit.predict()
    assert found.index.equals(data.index)
    assert found[1].iloc[::5].tolist() == state[::5].tolist()
    np.testing.assert_allclose(found[1], data.disease.where(data.disease.notna(), odds / (1 + odds)))
    np.testing.assert_allclose(fit.predict(data[NAMES])[1], odds / (1 + odds))


def test_an_unidentified_model_names_its_parameters_and_the_remedy():
    with pytest.raises(
        emdx.NotIdentifiedError, match=r"5 parameters.*only 3.*sensitivity of stool.*population=.*known="
    ):
        emdx.fit_latent(emdx.datasets.load("strongyloides"), ["stool", "serology"], count="n")
    with pytest.raises(emdx.NotIdentifiedError, match="less dependence"):
        emdx.fit_latent(
            emdx.datasets.load("prostate"), ["psa", "dre"], truth="disease", count="n", dependence=[["psa", "dre"]]
        )


def test_counting_parameters_is_not_enough():
    # Goodman's example: three states and four binary tests have 14 parameters for 15 cells, but rank 13.
    with pytest.raises(emdx.NotIdentifiedError, match=r"14 parameters.*only 13"):
        emdx.fit_latent(latent_sample(500, 0.3, ACCURACY)[0], NAMES, states=3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("second", "flat"), [(0.305, True), (0.7, False)])
def test_populations_with_almost_equal_prevalence_warn(seed, second, flat):
    site = np.arange(4000) % 2
    data = latent_sample(4000, np.where(site, second, 0.3), ACCURACY[:2], seed)[0].assign(site=site)
    assert ("weakly_identified" in codes(emdx.fit_latent(data, NAMES[:2], population="site"))) == flat


def test_tests_with_nothing_in_common_give_no_silent_blanks():
    data = pd.DataFrame(np.indices((2,) * 4).reshape(4, -1).T, columns=NAMES).assign(n=50)
    fit = emdx.fit_latent(data, NAMES, count="n")
    assert "singular" in codes(fit)
    assert {"duplicate_state", "empty_state"} & set(codes(fit))
    assert fit.estimates(interval="wald").std_error.isna().all()


def test_an_empty_state_warns():
    data = latent_sample(300, 0, ACCURACY[:2])[0].assign(disease=0)
    assert "empty_state" in codes(emdx.fit_latent(data, NAMES[:2], truth="disease"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": {"t3": (0.4, 0.6)}}, r"'t3' has sensitivity 0.4 and specificity 0.6.*no better than chance"),
        ({"known": {"t3": (95, 90)}}, "0.95, not 95"),
        ({"known": {"t9": (0.9, 0.9)}}, "'t9', which is not one of the tests"),
        ({"known": {"t3": [[0.9, 0.2], [0.1, 0.9]]}}, "adds up to 1.1"),
        ({"known": {"t3": (0.9, 0.9)}, "states": 3}, "is for 2 states"),
        ({"known": {"t2": (1, 1), "t3": (1, 1)}}, "rule out"),
        ({"known": {"t3": (0.9, 0.9)}, "dependence": [["t2", "t3"]]}, "must be independent"),
        ({"dependence": [["t0", "t1", "t1"]]}, "'t1' twice"),
        ({"dependence": [["t0"]]}, "two or more"),
        ({"dependence": "randon"}, "Did you mean 'random'"),
        ({"variance": "louis"}, "'information'"),
        ({"states": 1}, "at least 2"),
    ],
)
def test_bad_models_are_refused(options, message):
    with pytest.raises(emdx.DataError, match=message):
        emdx.fit_latent(latent_sample(200, 0.3, ACCURACY)[0], NAMES, **options)


def few_results_each(subjects, tests, each):
    data = latent_sample(subjects, 0.4, [(0.8, 0.8)] * tests)[0]
    return data.mask(np.random.default_rng(0).random(data.shape).argsort(axis=1) >= each)


def test_many_tests_with_a_few_results_each_are_identified():
    data = few_results_each(3000, 160, 10)
    for dependence in (None, [[data.columns[0], data.columns[-1]]]):
        fit = emdx.fit_latent(data, list(data), dependence=dependence, control=emdx.Control(starts=1))
        assert fit.converged
    assert fit.estimates("sensitivity", interval="logit").estimate.mean() == pytest.approx(0.8, abs=0.01)


def test_one_factorisation_gives_the_same_precision_as_several(monkeypatch):
    data = few_results_each(400, 12, 6)
    data.iloc[:, 0] = data.iloc[:, 0].mask(data.iloc[:, 1:].mean(axis=1) < 0.5, 0)
    options = {"variance": "information", "dependence": [list(data)[1:3]]}
    usual = emdx.fit_latent(data, list(data), **options)
    monkeypatch.setattr("emdx.engine.sem.LARGE", 0)
    monkeypatch.setattr("emdx.engine.matrices.LARGE", 0)
    large = emdx.fit_latent(data, list(data), **options)
    assert [w.code for w in large.warnings] == [w.code for w in usual.warnings]
    np.testing.assert_allclose(*(fit.estimates(interval="wald").std_error for fit in (large, usual)), rtol=1e-8)
    by_sem = emdx.fit_latent(data, list(data), variance="information").sem
    monkeypatch.undo()
    expected = emdx.fit_latent(data, list(data), variance="sem").sem
    np.testing.assert_allclose(by_sem.rate, expected.rate, atol=1e-8)
    np.testing.assert_allclose(by_sem.complete_covariance, expected.complete_covariance, atol=1e-12)
    assert by_sem.fraction_missing == pytest.approx(expected.fraction_missing)
