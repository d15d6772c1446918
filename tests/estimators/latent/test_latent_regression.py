"""fit_latent with formulas, against likelihoods written out by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

import emdx
from tests.helpers import assert_same, codes, cohort, hessian_errors, jacobian, row

NAMES = ["t0", "t1", "t2", "t3"]
DATA = cohort().assign(x=lambda data: (data.age - 55) / 12)
CORE = ["sensitivity", "specificity"]


def given(results, positive):
    return np.where(np.isnan(results), 1, np.where(results == 1, positive, 1 - positive)).prod(axis=-1)


def assert_at_the_maximum(fit, loglik, point, errors):
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(point), abs=1e-7)
    assert np.abs(jacobian(loglik, point) * errors).max() < 1e-5
    np.testing.assert_allclose(errors, hessian_errors(loglik, point), rtol=1e-3)


def test_an_imperfect_reference_applied_to_some_with_covariates():
    data = DATA.assign(t3=DATA.t3.where(DATA.disease.notna()))
    fit = emdx.fit_latent(data, ["t0", "t3"], known={"t3": (0.7, 0.9)}, prevalence="x")
    found = pd.concat([fit.coefficients(), fit.estimates(CORE)])
    results = data[["t0", "t3"]].to_numpy()

    def loglik(at):
        risk = expit(at[0] + at[1] * data.x)
        return np.log(
            risk * given(results, np.array([at[2], 0.7])) + (1 - risk) * given(results, np.array([1 - at[3], 0.1]))
        ).sum()

    assert_at_the_maximum(fit, loglik, found.estimate.to_numpy(), found.std_error.to_numpy())
    assert row(fit.estimates(), "prevalence").estimate == pytest.approx(
        expit(fit.coefficients().estimate @ [np.ones(1500), data.x]).mean()
    )
    assert fit.estimates("prevalence", at={"x": 1}).estimate[0] == pytest.approx(
        expit(fit.coefficients().estimate.sum())
    )
    profile, wald = (fit.estimates("specificity", interval=interval) for interval in ("profile", "logit"))
    assert_same(profile, wald, 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("slopes", ["by_state", "shared"])
def test_accuracy_that_varies(slopes):
    fit = pickle.loads(pickle.dumps(emdx.fit_latent(DATA, NAMES[:3], prevalence="x", accuracy="x", slopes=slopes)))
    found, design = fit.coefficients(), np.array([np.ones(1500), DATA.x])
    _, free, place = np.unique(found.estimate, return_index=True, return_inverse=True)
    assert len(free) == fit.n_params == {"by_state": 14, "shared": 11}[slopes]

    def parts(at):
        risk, *rates = expit(at[place].reshape(-1, 2) @ design)
        return risk, np.transpose(rates[::2]), np.transpose(rates[1::2])

    def joint(at):
        risk, healthy, diseased = parts(at)
        return np.array(
            [
                (1 - risk) * given(DATA[NAMES[:3]].to_numpy(), healthy),
                risk * given(DATA[NAMES[:3]].to_numpy(), diseased),
            ]
        )

    point = found.estimate.to_numpy()[free]
    assert_at_the_maximum(fit, lambda at: np.log(joint(at).sum(axis=0)).sum(), point, found.std_error.to_numpy()[free])
    risk, _, diseased = parts(point)
    np.testing.assert_allclose(fit.estimates("sensitivity").estimate, risk @ diseased / risk.sum())
    np.testing.assert_allclose(fit.estimates("sensitivity", at=DATA[4:5]).estimate, diseased[4])
    np.testing.assert_allclose(fit.predict(DATA[:9]).T, (joint(point) / joint(point).sum(axis=0))[:, :9])


def test_a_categorical_formula_is_the_population_model(communities):
    data = emdx.datasets.load("communities")
    fit = emdx.fit_latent(data, ["a", "b"], count="n", population="community", prevalence="1")
    assert (fit.loglik, fit.n_params) == (pytest.approx(communities.loglik), 9)
    assert_same(fit.estimates(interval="logit"), communities.estimates(interval="logit"), 1e-7)


@pytest.mark.parametrize("dependence", [[["t0", "t1"]], "random"])
def test_dependence_with_an_intercept_alone_is_the_model_without_formulas(dependence):
    rng = np.random.default_rng(0)
    positive = stats.norm.cdf(2.4 * (rng.random((4000, 1)) < 0.4) - 1.3 + 0.7 * rng.normal(size=(4000, 1)))
    data = pd.DataFrame(rng.random((4000, 5)) < positive).add_prefix("t").astype(float)
    data = data.assign(t1=data.t1.mask(data.index % 5 == 0)).value_counts(dropna=False).rename("n").reset_index()
    options = {"count": "n", "dependence": dependence, "control": emdx.Control(starts=3)}
    plain, regression = (emdx.fit_latent(data, [*NAMES, "t4"], accuracy=formula, **options) for formula in (None, "1"))
    measures = ["prevalence", *CORE, "covariance"]
    assert regression.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert_same(regression.estimates(measures, interval="logit"), plain.estimates(measures, interval="logit"), 1e-6)


def test_selection_is_fitted_to_the_real_maximum_and_says_what_it_rests_on():
    data = cohort(6000).assign(x=lambda data: (data.age - 55) / 12)
    verified = np.random.default_rng(5).random(6000) < expit(-1.5 + 1.2 * data.t0 + 1.0 * data.state)
    data["disease"] = data.state.where(verified)
    fit = emdx.fit_latent(data, ["t0"], truth="disease", prevalence="x", selection="t0")
    found, results = pd.concat([fit.coefficients(), fit.estimates(CORE)]), data[["t0"]].to_numpy()

    def loglik(at):
        risk, total = expit(at[0] + at[1] * data.x.to_numpy()), 0
        for state, share, rate in ((0, 1 - risk, 1 - at[6]), (1, risk, at[5])):
            chosen = expit(at[2] + at[3] * results[:, 0] + at[4] * state)
            total += share * given(results, rate) * np.where(verified, chosen * (data.state == state), 1 - chosen)
        return np.log(total).sum()

    point = found.estimate.to_numpy()
    assert_at_the_maximum(fit, loglik, point, found.std_error.to_numpy())
    assert minimize(lambda at: -loglik(at), point, method="Nelder-Mead").fun > -fit.loglik - 1e-6
    assert found.term.tolist()[4] == "disease"
    assert abs(point[4] - 1.0) < 3 * found.std_error.tolist()[4]
    assert "rests on the model" in fit.summary()
    with pytest.raises(emdx.NotIdentifiedError, match=r"6 parameters.*only 5"):
        emdx.fit_latent(data, ["t0"], truth="disease", selection="t0")


def test_a_covariate_can_identify_two_tests():
    fit = emdx.fit_latent(cohort(8000), NAMES[:2], prevalence="age")
    found = fit.estimates(CORE)
    assert (np.abs(found.estimate - [0.85, 0.8, 0.75, 0.9]) < 3 * found.std_error).all()


@pytest.mark.parametrize("formula", [None, "age"])
def test_clusters_of_doubled_rows(formula):
    doubled = pd.concat([DATA, DATA]).reset_index(names="patient")
    clustered = emdx.fit_latent(doubled, NAMES, prevalence=formula, cluster="patient")
    single = emdx.fit_latent(DATA, NAMES, prevalence=formula, variance="sandwich")
    assert_same(clustered.estimates(interval="logit"), single.estimates(interval="logit"), 1e-8)
    drawn = clustered.estimates(interval="bootstrap", replicates=200)
    np.testing.assert_allclose(drawn.std_error, clustered.estimates().std_error, rtol=0.2)


def test_rescaling_changes_nothing_and_separation_is_named():
    fits = [emdx.fit_latent(DATA.assign(age=DATA.age * unit), NAMES, prevalence="age") for unit in (1, 3e7)]
    assert_same(*(fit.estimates() for fit in fits))
    data = DATA.assign(marker=DATA.state * (DATA.index % 9 == 0), disease=DATA.state.where(DATA.index % 9 == 0))
    separated = emdx.fit_latent(data, NAMES, truth="disease", prevalence="marker")
    assert codes(separated) == ["separation"]
    assert "marker in the model of prevalence" in separated.warnings[0].message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prevalence": "t0"}, "names the test 't0'"),
        ({"selection": "t0"}, "needs truth="),
        ({"slopes": "shared"}, "no effect without accuracy="),
        ({"prevalence": "age + x"}, "age and x are collinear"),
        ({"cluster": "site", "variance": "sem"}, "need the sandwich"),
    ],
)
def test_bad_formulas_are_refused(options, message):
    with pytest.raises(emdx.DataError, match=message):
        emdx.fit_latent(DATA, NAMES, **options)


def test_crossed_populations_beside_a_formula_are_the_two_pasted_into_one():
    data = DATA.assign(old=DATA.age > 55, cell=DATA.site + (DATA.age > 55).astype(str))
    crossed, pasted = (emdx.fit_latent(data, NAMES, population=by, prevalence="x") for by in (["site", "old"], "cell"))
    assert (crossed.loglik, crossed.n_params) == (pytest.approx(pasted.loglik), 15)
    assert_same(crossed.estimates(), pasted.estimates(), 1e-7)


def test_a_probit_with_slopes():
    rng = np.random.default_rng(0)
    x, sick, effect = rng.integers(-1, 2, (20_000, 1)), rng.random((20_000, 1)) < 0.4, rng.normal(size=(20_000, 1))
    positive = stats.norm.cdf(2.4 * sick - 1.3 + np.where(sick, 0.5, -0.2) * x + 0.6 * effect)
    data = pd.DataFrame(rng.random((20_000, 4)) < positive, columns=NAMES).assign(x=x).astype(float)
    data = data.value_counts().rename("n").reset_index()
    fit = emdx.fit_latent(data, NAMES, count="n", accuracy="x", dependence="random", control=emdx.Control(starts=2))
    found, (nodes, weights) = fit.coefficients(), np.polynomial.hermite_e.hermegauss(41)

    def loglik(at):
        intercepts, slopes = at[1:17].reshape(2, 1, 4, 2).transpose(3, 0, 1, 2)
        rates = stats.norm.cdf(intercepts + slopes * data[["x"]].to_numpy() + at[17] * nodes[:, None, None, None])
        healthy, diseased = np.tensordot(weights / weights.sum(), given(data[NAMES].to_numpy(), rates), 1)
        return data.n @ np.log(expit(-at[0]) * healthy + expit(at[0]) * diseased)

    loading = minimize(lambda b: -loglik(np.append(found.estimate, b)), [0.6], method="Nelder-Mead", tol=1e-10).x
    point = np.append(found.estimate, loading)
    assert (fit.loglik, loading[0]) == (pytest.approx(loglik(point), abs=1e-5), pytest.approx(0.6, abs=0.1))
    np.testing.assert_allclose(found.std_error, hessian_errors(loglik, point)[:17], rtol=5e-3)
    slopes = found[found.term == "x"]
    assert (np.abs(slopes.estimate - np.repeat([-0.2, 0.5], 4)) < 3.5 * slopes.std_error).all()
