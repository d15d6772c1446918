"""Results in long form: against the wide table, and with repeats against a likelihood written here."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import binom

import emdx
from emdx.data.long import long_results
from emdx.estimators.latent.raters import crowd_covariance
from tests.helpers import assert_same, codes, cohort, draw, hessian_errors, jacobian

COLUMNS = {"subject": "case", "test": "reader", "result": "reading"}
ACCURACY = ["sensitivity", "specificity"]


def long(data):
    return emdx.Long(data, **COLUMNS)


def melted(wide, tests):
    """Shuffled, and with no row for a test that was not done."""
    rows = (
        wide.rename_axis("case")
        .reset_index()
        .melt([*wide.columns.difference(tests), "case"], tests, "reader", "reading")
    )
    return rows.dropna(subset="reading").sample(frac=1, random_state=0)


def readings(cases=300, readers=4, each=4, states=2, seed=0, right=(0.7, 0.95)):
    """Readers are drawn with replacement, so some read a case twice."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=cases)
    state = rng.binomial(states - 1, expit(age - 0.4))
    case, reader = np.arange(cases).repeat(each), rng.integers(readers, size=cases * each)
    chance = rng.uniform(*right, (readers, states))[reader, state[case], None]
    reading = draw(rng, np.where(np.eye(states)[state[case]], chance, (1 - chance) / (states - 1)))
    truth = np.where(np.arange(cases) % 10 == 0, state, np.nan)
    return pd.DataFrame(
        {"case": case, "reader": reader, "reading": reading, "age": age[case], "truth": truth[case], "site": case % 2}
    )


@pytest.fixture(scope="module")
def wide():
    data = cohort(400)
    return data.assign(score=np.random.default_rng(0).normal(3 * data.state), t3=data.t3.mask(data.age > 65)).set_axis(
        [f"P{n}" for n in range(400)]
    )


@pytest.mark.parametrize(
    ("fitter", "tests", "options"),
    [
        (emdx.fit_verification, ["t0", "t1"], {"truth": "disease", "covariates": "age", "strata": "site"}),
        (emdx.fit_latent, ["t0", "t1", "t2", "t3"], {"dependence": [["t0", "t1"]], "cluster": "site"}),
        (emdx.fit_latent, ["score", "t3"], {"continuous": "score", "prevalence": "age"}),
        (emdx.fit_roc, ["score"], {"truth": "disease"}),
        (emdx.fit_prevalence, ["t3"], {"sensitivity": 0.7, "specificity": (90, 100), "population": "site"}),
        (emdx.fit_bayes, ["t0"], {"truth": "state"}),
    ],
)
def test_with_no_repeats_it_is_the_wide_table(fitter, tests, options, wide):
    rows = melted(wide, ["t0", "t1", "t2", "t3", "score"])
    fit, expected = fitter(long(rows), tests, **options), fitter(wide, tests, **options)
    assert_same(fit.estimates(), expected.estimates(), 1e-7)
    assert (fit.n_params, codes(fit)) == (expected.n_params, codes(expected))
    for risks in (
        fit.predict(),
        fit.predict(rows),
        fit.predict(wide),
        expected.predict(long(rows[rows.reader.isin(tests)])) if "t3" not in tests else fit.predict(),
    ):
        np.testing.assert_allclose(risks.loc[wide.index], expected.predict(), atol=1e-7)


def test_the_truth_may_be_one_of_the_tests_and_what_is_said_of_the_results_is_said_of_all(wide):
    rows = melted(wide[["t0", "t1", "disease"]], ["t0", "t1", "disease"])
    rows = pd.concat([rows.assign(reading=rows.reading.map({0: "clear", 1: "seen"})), rows[:9].assign(reading="lost")])
    fit = emdx.fit_verification(
        long(rows), truth="disease", levels={"reading": ["clear", "seen"]}, missing={"reading": ["lost"]}
    )
    assert_same(fit.estimates(), emdx.fit_verification(wide, ["t0", "t1"], truth="disease").estimates())


def by_hand(data, prevalence, positive):
    """Each case's chance and state together, given P(positive) for each state and row."""
    logs = pd.DataFrame(np.log(np.where(data.reading, positive, 1 - positive)).T).groupby(data.case.to_numpy()).sum()
    return np.exp(logs.to_numpy()) * [1 - prevalence, prevalence]


def test_repeats_share_a_readers_accuracy():
    data = readings()
    fit = emdx.fit_latent(long(data))
    table = fit.estimates(["prevalence", *ACCURACY], interval="wald")

    def joint(point):
        return by_hand(data, point[0], np.array([1 - point[2::2], point[1::2]])[:, data.reader])

    def loglik(point):
        return np.log(joint(point).sum(axis=1)).sum()

    point = table.estimate.to_numpy()
    assert fit.loglik == pytest.approx(loglik(point))
    assert np.abs(jacobian(loglik, point)).max() < 1e-4
    np.testing.assert_allclose(table.std_error, hessian_errors(loglik, point), rtol=1e-4)
    for risks in (fit.predict(), pickle.loads(pickle.dumps(fit)).predict(data[::-1])):
        np.testing.assert_allclose(risks.sort_index()[1], joint(point)[:, 1] / joint(point).sum(axis=1), atol=1e-9)


def test_repeats_go_with_a_formula_for_accuracy_and_alone_identify_one_reader():
    data = readings(readers=1, each=3)
    fit = emdx.fit_latent(long(data), accuracy="age")
    table = fit.coefficients()

    def loglik(point):
        return np.log(
            by_hand(data, expit(point[0]), expit(point[1::2, None] + point[2::2, None] * data.age.to_numpy())).sum(
                axis=1
            )
        ).sum()

    assert fit.loglik == pytest.approx(loglik(table.estimate.to_numpy()))
    np.testing.assert_allclose(table.std_error, hessian_errors(loglik, table.estimate.to_numpy()), rtol=1e-4)
    with pytest.raises(emdx.NotIdentifiedError):
        emdx.fit_latent(long(readings(readers=1, each=2)))


def test_a_posterior_counts_every_repeat():
    data = readings(40, readers=1, each=5, states=3).assign(truth=lambda frame: frame.case % 3)
    counts = pd.crosstab(data.truth, data.reading).to_numpy() + 1
    found = emdx.fit_bayes(long(data), truth="truth", draws=400).estimates("classification")
    means = counts / counts.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(
        found.std_error, np.sqrt(means * (1 - means) / (counts.sum(axis=1, keepdims=True) + 1)).ravel(), rtol=0.1
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda data: emdx.fit_verification(long(data), truth="truth"),
            r"case 0 has more than one result for test 0: in .*index 0, and in .*index 1",
        ),
        (lambda data: emdx.fit_roc(long(data), truth="truth"), "case 0 has more than one result for test 0"),
        (lambda data: emdx.fit_latent(long(data), dependence=[[0, 1]]), "0 has repeated readings"),
        (
            lambda data: emdx.fit_latent(long(data.assign(truth=[0, 1, *data.truth[2:]])), truth="truth"),
            "0 in the row with index 0 and 1 in the row with index 1",
        ),
        (
            lambda data: emdx.fit_latent(long(data.assign(age=[9, *data.age[1:]])), prevalence="age"),
            "'age' must be constant within a subject",
        ),
        (
            lambda data: emdx.fit_latent(long(data.assign(case=[None, *data.case[1:]]))),
            "every result needs its subject",
        ),
        (lambda data: emdx.fit_latent(long(data), [0, 1, 7]), "no such test in 'reader'"),
        (lambda data: emdx.fit_latent(long(data.assign(reading=data.reading + 1))), r"levels={'reading': \[1, 2\]}"),
        (lambda data: emdx.fit_latent(data, [0, 1, 2]), "subject='case', test='reader', result='reading'"),
        (lambda data: emdx.fit_latent(data, "reading"), "subject='case', test='reader', result='reading'"),
    ],
)
def test_what_is_wrong_is_named(call, words):
    data = readings()
    data.loc[:1, "reader"] = 0
    with pytest.raises(emdx.EmdxError, match=words):
        call(data)


def test_with_over_two_states_the_starts_go_on_until_the_best_is_common():
    data = long(readings(45, readers=4, each=4, states=4, right=(0.5, 0.9)))
    fit, ten, many = (emdx.fit_latent(data, states=4, control=emdx.Control(starts=n)) for n in (None, 10, 200))
    assert ten.loglik + 0.1 < fit.loglik == pytest.approx(many.loglik)
    assert fit.starts > 10


# ---- Many raters


@pytest.fixture
def sparse(monkeypatch):
    def fit(*arguments, **options):
        with monkeypatch.context() as patched:
            patched.setattr(long_results, "_DENSE_CELLS", 0)
            found = emdx.fit_latent(*arguments, **options)
        assert found._analysis.study.crowd
        return found

    return fit


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({"cases": 1500, "readers": 30, "right": (0.6, 0.85)}, {"truth": "truth", "population": "site"}),
        ({"cases": 900, "states": 3}, {"states": 3, "control": emdx.Control(starts=2)}),
        ({"cases": 120}, {"control": emdx.Control(starts=1)}),
    ],
)
def test_sparse_storage_gives_what_the_dense_does(shape, options, sparse):
    data = readings(**{"readers": 21, "each": 6} | shape)
    fit, dense = sparse(long(data), **options), emdx.fit_latent(long(data), **options)
    assert (fit.loglik, fit.n_params, fit.converged) == (pytest.approx(dense.loglik, abs=1e-6), dense.n_params, True)
    found, expected = (own.estimates(interval="logit") for own in (pickle.loads(pickle.dumps(fit)), dense))
    assert found.iloc[:, :5].equals(expected.iloc[:, :5])
    assert_same(found, expected, 1e-5, ["estimate", "std_error"])
    assert_same(*(own.compare(0, 20, "accuracy", interval="wald") for own in (fit, dense)), 1e-5)
    if "boundary" not in codes(dense):
        assert_same(fit.estimates(), dense.estimates(), 1e-6)
    np.testing.assert_allclose(fit.predict(), dense.predict(), atol=1e-4)
    np.testing.assert_allclose(fit.predict(data[6:18]), dense.predict().loc[[1, 2]], atol=1e-4)


def test_past_the_exact_size_the_prevalence_stays_exact_and_teams_stay_together(sparse, monkeypatch):
    data = readings(2400, readers=4, each=3, right=(0.75, 0.85))
    data = long(data.assign(reader=6 * data.reader + data.case % 6))
    exact = sparse(data).estimates(["prevalence", *ACCURACY])
    monkeypatch.setattr(crowd_covariance, "MAX_EXACT", 10)
    monkeypatch.setattr(crowd_covariance, "_MOST_IN_A_BLOCK", 10)
    fit = sparse(data)
    assert_same(fit.estimates(["prevalence", *ACCURACY]), exact, 1e-6)
    assert "approximate" in codes(fit)
    assert "disconnected" in codes(fit)


def test_poor_raters_are_pointed_out_once_and_the_rest_summarised(sparse):
    data = readings(1500, readers=30, each=5)
    data["reading"] = data.reading.mask(data.reader < 2, 1 - data.reading)
    rare = data[:12].assign(reader=np.arange(12) // 3 + 100)
    alone = pd.DataFrame({"case": 9000 + np.arange(40), "reader": 200, "reading": np.arange(40) % 2})
    fit = sparse(long(pd.concat([data, rare, alone])))
    messages = {warning.code: warning.message for warning in fit.warnings}
    assert len(messages) == len(fit.warnings)
    assert messages["few_readings"].startswith("4 tests gave under 20")
    assert "200" in messages["disconnected"]
    table = fit.estimates(ACCURACY)
    assert len(table) == 70
    assert table[table.test == 200][["lower", "upper"]].to_numpy().tolist() == [[0, 1]] * 2
    assert "0 and 1" in messages["worse_than_chance"] or "1 and 0" in messages["worse_than_chance"]
    summary = fit.summary()
    assert len(summary.splitlines()) < 110
    assert f"0, {(data.reader == 0).sum()} results" in summary.split("The worst tests")[1]
    circles = fit.plot().axes[0].collections[0]
    np.testing.assert_allclose(circles.get_offsets()[:, ::-1].ravel(), table.estimate)
    with pytest.raises(emdx.DataError, match="has not seen 777"):
        fit.predict(data[:2].assign(reader=777))


def test_thinly_read_raters_bias_the_prevalence_which_its_interval_allows_for():
    rng = np.random.default_rng(0)
    state, right = 1 * (rng.random(3000) < 0.1), rng.uniform(0.7, 0.9, (320, 2))
    case, reader = np.arange(3000).repeat(5), rng.integers(320, size=15_000)
    reading = np.where(rng.random(15_000) < right[reader, state[case]], state[case], 1 - state[case])
    data = pd.DataFrame({"case": case, "reader": reader, "reading": reading})
    fit, shuffled = (emdx.fit_latent(long(own), control=emdx.Control(starts=1)) for own in (data, data[::-1]))
    default, wald = (fit.estimates("prevalence", interval=name).iloc[0] for name in ("auto", "wald"))
    assert default.lower < 0.1 < wald.lower
    assert default.lower == pytest.approx(shuffled.estimates("prevalence").lower[0], abs=1e-4)
    assert "thinly_read" in codes(fit)
    summary = " ".join(fit.summary().split())
    assert "may still miss" in summary
    assert "Profile intervals allow" not in summary
    assert summary.count("the prevalence's bias") == 1
    plain, tempered = (fit.predict(prior=prior).to_numpy()[np.arange(3000), state] for prior in (None, (1, 1)))
    assert (tempered < 1e-3).sum() < (plain < 1e-3).sum() / 5


@pytest.mark.parametrize("repeats", [True, False])
def test_a_prior_is_added_to_each_readers_expected_counts(repeats):
    data = readings(80, readers=6)
    data = data if repeats else data.drop_duplicates(["case", "reader"])
    fit = emdx.fit_latent(long(data))
    shares = fit.predict().to_numpy()
    positives, results = (
        np.array([np.bincount(data.reader, own[data.case] * counted) for own in shares.T])
        for counted in (data.reading, 1)
    )
    joint = by_hand(data, (shares[:, 1].sum() + 2) / 85, ((positives + 2) / (results + 5))[:, data.reader])
    np.testing.assert_allclose(fit.predict(prior=(2, 3))[1], joint[:, 1] / joint.sum(axis=1), atol=1e-7)


def test_double_reading_is_not_identified_by_a_stray_third(sparse):
    data = readings(2000, readers=30, each=2)
    with pytest.raises(emdx.NotIdentifiedError, match="1 of the subjects have three"):
        sparse(long(pd.concat([data, data[:1]])))


def test_what_rules_out_sparse_storage_is_named():
    with pytest.raises(emdx.DataError, match="rules out cluster= and variance="):
        emdx.fit_latent(long(readings(6000, readers=2600)), cluster="site", variance="sandwich")


@pytest.mark.parametrize("readers", [4, 30])
def test_a_file_that_was_appended_to_itself_warns(readers, sparse):
    data, fitter = readings(readers=readers), sparse if readers > 20 else emdx.fit_latent
    for copies in (1, 2):
        fit = fitter(long(pd.concat([data] * copies)), control=emdx.Control(starts=1))
        assert ("doubled" in codes(fit)) == (copies == 2)


def test_identifiers_that_differ_only_in_case_are_one_with_a_warning():
    data = readings(100).assign(case=lambda frame: np.where(frame.index == 1, "A", "a") + frame.case.astype(str))
    fit = emdx.fit_latent(long(data))
    assert len(fit.predict()) == 100
    assert fit.warnings[0].code == "merged_by_case"
    assert "'a0' and 'A0'" in fit.warnings[0].message


@pytest.mark.parametrize("tests", [["A", "B", "C"], ["A"]])
def test_a_row_of_a_long_file_is_not_taken_for_its_header(tests, tmp_path):
    emdx.datasets.load("readers").to_csv(tmp_path / "readers.csv", index=False)
    with pytest.raises(emdx.DataError, match="--subject case --test-column reader --result reading"):
        emdx.fit_latent(tmp_path / "readers.csv", tests)


def test_a_subject_column_may_have_any_name_in_saved_tables(cli, tmp_path):
    readings(60).rename(columns={"case": "table"}).to_csv(tmp_path / "readings.csv", index=False)
    flags = "--subject table --test-column reader --result reading --predict --interval wald --output"
    assert cli("latent", tmp_path / "readings.csv", *flags.split(), tmp_path / "out.csv")[0] == 0
    saved = pd.read_csv(tmp_path / "out.csv")
    assert saved[saved.table == "predictions"]["table.1"].tolist() == list(range(60))


def test_imputations_of_many_raters_are_summarised_too(cli, tmp_path):
    data = readings(400, readers=24, each=6)
    pd.concat([data.assign(copy=1), data.assign(copy=2, site=data.case // 200)]).to_csv(
        tmp_path / "two.csv", index=False
    )
    flags = "--subject case --test-column reader --result reading --imputation copy --population site"
    printed = cli("latent", tmp_path / "two.csv", *flags.split())[1]
    assert "The best tests" in printed
    assert len(printed.splitlines()) < 120


def test_the_flags(cli, tmp_path):
    data = readings(60).assign(case=lambda frame: "slide " + frame.case.astype(str))
    data.to_csv(tmp_path / "readings.csv", index=False)
    flags = "--subject case --test-column reader --result reading --predict --interval wald --json"
    found = json.loads(cli("latent", tmp_path / "readings.csv", *flags.split())[1])
    fit = emdx.fit_latent(long(data))
    assert found.pop("predictions")[3] == {
        "case": "slide 3",
        "state_0": fit.predict()[0].iloc[3],
        "state_1": fit.predict()[1].iloc[3],
    }
    assert found == fit.to_dict(interval="wald")


@pytest.mark.slow
@pytest.mark.parametrize(("readers", "states"), [(21, 3), (30, 4), (120, 3), (60, 4)])
def test_many_raters_can_grade_in_several_states(readers, states):
    """The last two are kept sparse."""
    fit = emdx.fit_latent(long(readings(1500, readers, 5, states, right=(0.8, 0.95))), states=states)
    table, risks = fit.estimates("prevalence"), expit(np.random.default_rng(1).normal(size=10**5) - 0.4)
    np.testing.assert_allclose(
        table.estimate, [binom.pmf(s, states - 1, risks).mean() for s in range(states)], atol=0.04
    )
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    assert "Spread of the tests" in fit.summary()


@pytest.mark.parametrize("form", ["long", "wide"])
def test_a_prior_adds_to_each_tests_own_counts_when_some_subjects_have_a_truth(form):
    rows = readings(400, 8, 3).drop_duplicates(["case", "reader"])
    wide = rows.pivot(index="case", columns="reader", values="reading").assign(truth=rows.groupby("case").truth.first())
    fit = emdx.fit_latent(*([long(rows)] if form == "long" else [wide, list(range(8))]), truth="truth")
    risk = fit.predict()[1]
    log_odds = np.log((risk.sum() + 2) / ((1 - risk).sum() + 3))
    for sign, in_state in ((1, risk), (-1, 1 - risk)):
        weight = rows.case.map(in_state)
        positives, read = ((weight * part).groupby(rows.reader).sum() for part in (rows.reading, 1))
        positive = rows.reader.map((positives + 2) / (read + 5))
        log_odds = log_odds + sign * np.log(positive.where(rows.reading == 1, 1 - positive)).groupby(rows.case).sum()
    unverified = wide.truth.isna()
    np.testing.assert_allclose(fit.predict(prior=(2, 3))[1][unverified], expit(log_odds)[unverified], atol=1e-7)
