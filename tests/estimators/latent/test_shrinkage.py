"""`shrink=True`, against closed forms, a sum over every state of every subject, and simulated crowds."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import betaln, expit, logsumexp, softmax

import emdx
from emdx.estimators.latent.raters.propagation import Propagation, Ratings
from tests.helpers import assert_same, codes, methods_text


def crowd(seed, subjects=3000, raters=300, each=3, prevalence=0.1):
    """The readings, each subject's state, and each rater's specificity and sensitivity."""
    rng = np.random.default_rng(seed)
    state, right = 1 * (rng.random(subjects) < prevalence), rng.uniform(0.7, 0.9, (raters, 2))
    case, rater = np.arange(subjects).repeat(each), rng.random((subjects, raters)).argsort()[:, :each].ravel()
    call = np.where(rng.random(len(case)) < right[rater, state[case]], state[case], 1 - state[case])
    return pd.DataFrame({"case": case, "rater": rater, "call": call}), state, right


def long(data):
    return emdx.Long(data, subject="case", test="rater", result="call")


def shrunken(data, **options):
    return emdx.fit_latent(long(data), shrink=True, **options)


def wide(data):
    return data.pivot(index="case", columns="rater", values="call").add_prefix("r")


SMALL, SMALL_STATE, _ = crowd(0, 200, 8, 4, 0.3)


def test_with_every_truth_known_it_is_the_beta_binomial_model():
    data, state, _ = crowd(1, 400, 25, 3, 0.4)
    data = pd.concat([data, data[::7]]).assign(truth=lambda rows: state[rows.case])
    fit = shrunken(data, truth="truth")
    loglik = state.sum() * np.log((state.sum() + 0.5) / 401) + (400 - state.sum()) * np.log((400.5 - state.sum()) / 401)
    for truth, measure in enumerate(["specificity", "sensitivity"]):
        by_rater = (data.call == truth)[data.truth == truth].groupby(data.rater[data.truth == truth].to_numpy())
        right, wrong = by_rater.sum().to_numpy(), (by_rater.size() - by_rater.sum()).to_numpy()

        def shapes(logits):
            return 0.5 + expit([logits[0], -logits[0]]) * np.exp(-logits[1])

        def marginal(logits, right=right, wrong=wrong):
            a, b = shapes(logits)
            return (betaln(a + right, b + wrong) - betaln(a, b)).sum()

        def penalised(logits):
            return -marginal(logits) - np.log(expit([*logits, *-logits])).sum() / 2

        best = optimize.minimize(penalised, [1.0, -3.0], method="Nelder-Mead", tol=1e-9).x
        (a, b), loglik = shapes(best), loglik + marginal(best)
        found = fit.estimates(measure).sort_values("test").estimate
        np.testing.assert_allclose(found, (a + right) / (a + b + right + wrong), atol=1e-4)
    assert (fit.loglik, fit.n_params) == (pytest.approx(loglik, abs=1e-2), 5)


def test_propagation_is_close_to_the_sum_over_all_states():
    rng = np.random.default_rng(0)
    case, rater, call = np.arange(12).repeat(3), rng.random((12, 6)).argsort()[:, :3].ravel(), rng.integers(2, size=36)
    prevalences, shapes = np.array([0.7, 0.3]), np.array([[8.0, 2.0], [3.0, 7.0]])
    states = np.array(list(product((0, 1), repeat=12)))
    counts = np.einsum("ars,rl,rj->aslj", np.eye(2)[states[:, case]], np.eye(2)[call], np.eye(6)[rater])
    posterior = shapes[..., None] + counts
    of_raters = betaln(posterior[:, :, 0], posterior[:, :, 1]) - betaln(*shapes.T)[:, None]
    logs = np.log(prevalences)[states].sum(axis=1) + of_raters.sum(axis=(1, 2))
    ratings = Ratings(case, rater, np.eye(2)[:, call], np.ones(12), np.zeros(12, int), np.ones((2, 12), bool), 6)
    found = Propagation(ratings).run(prevalences[:, None], shapes, 1e-9)
    means = np.tensordot(softmax(logs), posterior / posterior.sum(axis=2, keepdims=True), 1)
    assert found.loglik == pytest.approx(logsumexp(logs), abs=0.05)
    np.testing.assert_allclose(found.risks[1], softmax(logs) @ states, atol=0.02)
    np.testing.assert_allclose(found.shapes / found.shapes.sum(axis=1, keepdims=True), means, atol=0.005)


@pytest.mark.slow
def test_thinly_read_raters_give_the_prevalence_and_beat_a_vote():
    rows = []
    for seed in range(8):
        data, state, right = crowd(seed)
        fit = shrunken(data)
        prevalence, specificity = fit.estimates("prevalence").iloc[0], fit.estimates("specificity").sort_values("test")
        vote = data.groupby("case").call.mean() > 0.5
        rows.append([
            prevalence.estimate - 0.1,
            prevalence.lower <= 0.1 <= prevalence.upper,
            (fit.predict().idxmax(axis=1) == state).mean() - (vote == state).mean(),
            ((specificity.lower <= right[:, 0]) & (right[:, 0] <= specificity.upper)).mean(),
        ])  # fmt: skip
    error, covered, gain, raters_covered = np.array(rows, dtype=float).T
    assert np.abs(error).mean() < 0.03
    assert covered.sum() >= 7
    assert gain.min() > 0.02
    assert 0.92 < raters_covered.mean() < 0.99


@pytest.mark.parametrize("options", [{}, {"population": "site"}])
def test_with_many_readings_it_is_maximum_likelihood(options):
    data = wide(crowd(2, 20_000, 4, 4, 0.3)[0]).assign(site=np.arange(20_000) % 3)
    plain, found = (emdx.fit_latent(data, list(data)[:4], shrink=s, **options).estimates() for s in (False, True))
    assert (np.abs(found.estimate - plain.estimate) < 0.3 * plain.std_error).all()
    np.testing.assert_allclose(found.std_error, plain.std_error, rtol=0.1)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_form_of_the_data_does_not_matter(seed):
    data = crowd(seed, 150, 5, 4, 0.4)[0]
    table = wide(data)
    counted = table.value_counts(dropna=False).rename("n").reset_index()
    by_row, by_count = (
        emdx.fit_latent(d, list(table), shrink=True, count=n) for d, n in ((table, None), (counted, "n"))
    )
    shuffled = shrunken(data.sample(frac=1, random_state=seed))
    assert_same(by_row.estimates(), by_count.estimates(), 1e-4)
    assert_same(by_row.estimates("prevalence"), shuffled.estimates("prevalence"), 1e-3)
    np.testing.assert_allclose(by_row.predict(), shuffled.predict().sort_index(), atol=2e-3)


def test_three_states_are_put_in_order_from_any_start():
    rng = np.random.default_rng(0)
    state = rng.choice(3, 500, p=[0.5, 0.3, 0.2])
    calls = np.where(rng.random((500, 6)) < 0.75, state[:, None], rng.integers(3, size=(500, 6)))
    fit = emdx.fit_latent(pd.DataFrame(calls), list(range(6)), states=3, shrink=True, control=emdx.Control(starts=6))
    assert (fit.predict().idxmax(axis=1) == state).mean() > 0.95
    assert fit.converged
    assert fit.starts == 6


def test_new_subjects_and_a_stored_fit():
    fit = pickle.loads(pickle.dumps(shrunken(SMALL)))
    assert_same(fit.estimates(), shrunken(SMALL).estimates())
    accuracy = fit.estimates(["specificity", "sensitivity"]).set_index(["test", "measure"]).estimate
    prevalence = fit.estimates("prevalence").estimate[0]
    odds = prevalence / (1 - prevalence) * accuracy[3, "sensitivity"] / (1 - accuracy[3, "specificity"])
    risk = fit.predict(long(pd.DataFrame({"case": ["new"], "rater": [3], "call": [1]})))[1].item()
    assert risk == pytest.approx(odds / (1 + odds))


def test_the_warnings_offer_it_only_where_it_works():
    data = crowd(3, 120, 24, 4, 0.3)[0]
    messages = {warning.code: warning.message for warning in emdx.fit_latent(long(data)).warnings}
    assert "shrink=True" in messages["few_readings"]
    assert "shrink=True" in messages["thinly_read"]
    assert not {"few_readings", "thinly_read"} & set(codes(shrunken(data)))
    for options in ({"known": {0: (0.8, 0.8)}}, {"variance": "sandwich"}):
        other = emdx.fit_latent(long(data), **options)
        assert "few_readings" in codes(other)
        assert not any("shrink" in warning.message for warning in other.warnings)


@pytest.mark.parametrize(
    "options",
    [
        {"known": {"r0": (0.9, 0.9)}},
        {"validation": {"r0": {"sensitivity": (8, 10)}}},
        {"dependence": [["r0", "r1"]]},
        {"prevalence": "age"},
        {"cluster": "site"},
        {"survey": emdx.Survey()},
        {"variance": "sandwich"},
        {"control": emdx.Control(backend="jax")},
        {"population": "village"},
        {"levels": {"r0": [0, 1, 2]}},
    ],
)
def test_what_it_cannot_serve_is_refused(options):
    table = wide(SMALL)
    data = table.assign(age=np.sin(table.index), site=table.index % 40, village=table.index % 51)
    with pytest.raises(emdx.DataError, match="shrink=True"):
        emdx.fit_latent(data, list(table), shrink=True, **options)


def test_what_needs_maximum_likelihood_is_refused():
    fit = shrunken(SMALL)
    for question in (
        fit.goodness_of_fit,
        fit.likelihood,
        fit.homogeneity,
        lambda: fit.estimates(interval="profile"),
        lambda: fit.estimates(interval="bootstrap"),
        lambda: emdx.compare_models(fit, emdx.fit_latent(long(SMALL))),
    ):
        with pytest.raises(emdx.DataError, match="shrink=True"):
            question()


def test_it_says_what_was_fitted_and_when_it_stopped_short(tmp_path):
    said = methods_text(shrunken(SMALL), tmp_path)
    assert "empirical Bayes" in said
    assert "EM algorithm" not in said
    stopped = shrunken(SMALL, control=emdx.Control(max_iterations=1))
    assert "not_converged" in codes(stopped)
    assert stopped.estimates().std_error.isna().all()


def test_raters_who_are_numbered_can_be_named_as_text():
    fit = shrunken(SMALL)
    assert_same(fit.compare("0", "1", "sensitivity"), fit.compare(0, 1, "sensitivity"))


@pytest.mark.parametrize(("groups", "prevalence", "biased"), [(40, 0.03, True), (2, 0.03, False), (10, 0.4, False)])
def test_many_groups_with_few_cases_are_said_to_bias_the_overall_prevalence(groups, prevalence, biased):
    readings, _, _ = crowd(1, 1000, 5, 5, prevalence)
    data = wide(readings)
    tests, data = list(data), data.assign(herd=np.arange(1000) % groups)
    grouped, plain = (emdx.fit_latent(data, tests, shrink=True, population=name) for name in ("herd", None))
    with_groups, without = (fit.estimates("prevalence").iloc[0] for fit in (grouped, plain))
    assert (with_groups.estimate - without.estimate > with_groups.std_error / 2) == biased
    assert ("small_groups" in codes(grouped)) == biased
