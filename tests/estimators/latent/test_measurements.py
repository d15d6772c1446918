"""Continuous tests in latent models, against closed forms and a likelihood written with SciPy."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize
from scipy.special import expit, ndtr
from scipy.stats import multivariate_normal, norm

import emdx
from tests.helpers import FIGURES, Z, assert_same, codes, hessian_errors, jacobian, offered, pcr_study, row

LOGNORMAL = {"od": "lognormal"}


def sample(n=400, seed=0, shift=2.5, spread=1.0, slope=0.0):
    """Two correlated measurements, two binary tests, and a covariate that may move the first one's mean."""
    rng = np.random.default_rng(seed)
    state, x, common = rng.random(n) < 0.35, rng.normal(size=n), rng.normal(size=n)
    a, b = shift * state + np.where(state, spread, 1) * (0.6 * common + 0.8 * rng.normal(size=(2, n)))
    binary = {name: 1 * (rng.random(n) < np.where(state, 0.8, 0.1)) for name in ("t", "u")}
    return pd.DataFrame({"a": a + slope * x, "b": b, "x": x, "state": 1 * state, **binary})


def limited(values, low, high=np.inf):
    return [f"<{low}" if value < low else f">{high}" if value > high else value for value in values]


def point_of(fit, test="a"):
    """Prevalence, both means, both standard deviations, and the chance that `t` is positive in each state."""
    table = fit.estimates(interval="wald")
    moments = [row(table, name, test=test, state=state) for name in ("mean", "sd") for state in (0, 1)]
    rows = pd.DataFrame(
        [row(table, "prevalence"), *moments, *(row(table, m, test="t") for m in ("specificity", "sensitivity"))]
    )
    return np.where(rows.measure == "specificity", 1 - rows.estimate, rows.estimate), rows


def joint(point, data, low=-np.inf, high=np.inf):
    prevalence, (means, sds, positive) = point[0], np.reshape(point[1:], (3, 2, 1))
    a, normal = data.a.to_numpy(), norm(means, sds)
    density = np.select([np.isnan(a), a < low, a > high], [1, normal.cdf(low), normal.sf(high)], normal.pdf(a))
    return [[1 - prevalence], [prevalence]] * density * np.where(data.t, positive, 1 - positive)


@pytest.fixture(scope="module")
def elisa():
    return emdx.fit_latent(emdx.datasets.load("elisa"), ["od", "pcr"], continuous=LOGNORMAL)


@pytest.fixture(scope="module")
def plain():
    return emdx.fit_latent(sample(), ["a", "t"], continuous="a")


def test_with_the_truth_known_for_all_it_is_the_binormal_closed_form():
    data = sample(spread=1.5)
    table = emdx.fit_latent(data, "a", truth="state", continuous="a").estimates(interval="wald", cutoff=1.0)
    by_state = data.groupby("state").a
    n, mean, sd = by_state.size(), by_state.mean(), by_state.std(ddof=0)
    for state in (0, 1):
        error = sd[state] / np.sqrt(n[state])
        assert list(row(table, "mean", state=state)[FIGURES[:2]]) == pytest.approx([mean[state], error])
        assert list(row(table, "sd", state=state)[FIGURES[:2]]) == pytest.approx([sd[state], error / 2**0.5])
    assert row(table, "auc").estimate == pytest.approx(ndtr((mean[1] - mean[0]) / np.hypot(*sd)))
    assert row(table, "sensitivity").estimate == pytest.approx(norm.sf(1, mean[1], sd[1]))
    assert row(table, "specificity").estimate == pytest.approx(norm.cdf(1, mean[0], sd[0]))


def test_censored_and_missing_values_give_the_maximum_its_errors_and_each_risk():
    data = sample(shift=3.5, spread=1.3)
    data.loc[::9, "a"] = np.nan
    fit = emdx.fit_latent(data.assign(a=limited(data.a, -0.5, 4)), ["a", "t"], continuous="a")
    point, rows = point_of(fit)

    def loglik(at):
        return np.log(joint(at, data, -0.5, 4).sum(axis=0)).sum()

    assert fit.loglik == pytest.approx(loglik(point))
    assert np.abs(jacobian(loglik, point)).max() < 1e-4
    np.testing.assert_allclose(rows.std_error, hessian_errors(loglik, point), rtol=1e-4)
    chances = joint(point, data, -0.5, 4)
    np.testing.assert_allclose(fit.predict()[1], chances[1] / chances.sum(axis=0), atol=1e-9)


def test_the_profile_of_the_auc_ends_where_the_likelihood_has_fallen_enough(plain):
    data, start = sample(), np.delete(point_of(plain)[0], 2)
    for end in plain.estimates("auc", interval="profile")[["lower", "upper"]].iloc[0]:

        def deviance(rest, end=end):
            point = np.insert(rest, 2, rest[1] + norm.ppf(end) * np.hypot(*rest[2:4]))
            return 2 * (plain.loglik - np.log(joint(point, data).sum(axis=0)).sum())

        bounds = [(0.01, 0.99), (-1, 1), (0.5, 2), (0.5, 2), (0.01, 0.99), (0.01, 0.99)]
        assert minimize(deviance, start, bounds=bounds).fun == pytest.approx(Z**2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "origin", "options"), [(-1e-9, 40, {}), (3e7, -7, {"accuracy": "x"})])
def test_a_change_of_units_changes_nothing_else(scale, origin, options):
    data, direction = sample(150, slope=0.4), {"a": "low"} if scale < 0 else None
    first = emdx.fit_latent(data, ["a", "t"], continuous="a", **options)
    moved = data.assign(a=(data.a + origin) * scale)
    second = emdx.fit_latent(moved, ["a", "t"], continuous="a", positive=direction, **options)
    before, after = first.estimates(cutoff=1.0), second.estimates(cutoff=(1 + origin) * scale)
    free = ~before.measure.isin(["mean", "sd"])
    assert_same(before[free].fillna(-1), after[free].fillna(-1), 1e-6)
    means, sds = (after[after.measure == name] for name in ("mean", "sd"))
    ends = np.sort(means[["lower", "upper"]] / scale - origin)
    np.testing.assert_allclose(ends, before.loc[means.index, ["lower", "upper"]], atol=1e-5)
    np.testing.assert_allclose(sds[FIGURES] / abs(scale), before.loc[sds.index, FIGURES], atol=1e-5)
    assert second.loglik == pytest.approx(first.loglik - len(data) * np.log(abs(scale)))
    assert codes(first) == codes(second)
    np.testing.assert_allclose(first.predict(), second.predict(), atol=1e-7)


def test_a_log_normal_test_is_its_logarithm_with_the_density_of_the_values_as_given(plain):
    data = sample()
    fit = emdx.fit_latent(data.assign(a=np.exp(data.a)), ["a", "t"], continuous={"a": "lognormal"})
    assert_same(fit.estimates(interval="wald", cutoff=np.e), plain.estimates(interval="wald", cutoff=1))
    assert fit.loglik == pytest.approx(plain.loglik - data.a.sum())


def test_a_block_is_bivariate_normal_with_one_or_two_values_censored():
    data = sample(150)
    data.loc[::11, "b"] = np.nan
    cells = data.assign(a=limited(data.a, -0.5), b=limited(data.b, -0.3))
    fit = emdx.fit_latent(cells, ["a", "b"], truth="state", continuous=["a", "b"], dependence=[["a", "b"]])
    table, total = fit.estimates(interval="wald"), 0
    for state, own in data.groupby("state"):
        mean, sd = (np.array([row(table, name, test=t, state=state).estimate for t in "ab"]) for name in ("mean", "sd"))
        r = row(table, "correlation", state=state).estimate
        for z, cut in zip(
            (np.maximum(own[["a", "b"]], [-0.5, -0.3]).to_numpy() - mean) / sd,
            (own[["a", "b"]] < [-0.5, -0.3]).to_numpy(),
            strict=True,
        ):
            seen, other = (1, 0) if cut[0] else (0, 1)
            given_seen = norm(r * z[seen], np.sqrt(1 - r**2))
            if np.isnan(z[1]):
                chance = norm.cdf(z[0]) if cut[0] else norm.pdf(z[0]) / sd[0]
            elif cut.all():
                chance = multivariate_normal(cov=[[1, r], [r, 1]]).cdf(z)
            else:
                chance = (
                    norm.pdf(z[seen])
                    / sd[seen]
                    * (given_seen.cdf(z[other]) if cut.any() else given_seen.pdf(z[other]) / sd[other])
                )
            total += np.log(chance * len(own) / len(data))
    assert ((data.a < -0.5) & (data.b < -0.3)).sum() > 10
    assert fit.converged
    assert fit.loglik == pytest.approx(total, abs=1e-6)


def test_accuracy_moves_the_means_as_least_squares_does_and_the_pooled_auc_averages_over_subjects():
    data = sample(200, slope=0.7)
    fit = emdx.fit_latent(data, "a", truth="state", continuous="a", accuracy="x")
    lines = [np.polyfit(own.x, own.a, 1) for _, own in data.groupby("state")]
    found = fit.coefficients().query("equation != 'prevalence'")
    np.testing.assert_allclose(found.estimate, np.ravel([line[::-1] for line in lines]), atol=1e-7)
    means = [np.polyval(line, data.x) for line in lines]
    spread = np.hypot(*((data.a - means[state])[data.state == state].std(ddof=0) for state in (0, 1)))
    assert fit.estimates("auc").estimate.item() == pytest.approx(ndtr((means[1][:, None] - means[0]) / spread).mean())
    at_one = ndtr(np.diff([np.polyval(line, 1) for line in lines]).item() / spread)
    assert fit.score("a", at={"x": 1}).estimates("auc").estimate.item() == pytest.approx(at_one)


def test_the_curve_the_cut_off_and_the_grey_zone_follow_from_the_two_densities(plain):
    prevalence, *moments = point_of(plain)[0][:5]
    healthy, diseased = norm(*moments[::2]), norm(*moments[1::2])
    score = plain.score("a")
    curve = score.curve()
    np.testing.assert_allclose(curve.sensitivity, diseased.sf(curve.threshold), atol=1e-9)
    np.testing.assert_allclose(curve.specificity, healthy.cdf(curve.threshold), atol=1e-9)
    area = quad(lambda rate: diseased.sf(healthy.isf(rate)), 0, 0.2)[0]
    assert score.partial_auc(0.2, interval="wald").estimate.item() == pytest.approx(area)

    def risk(value, prior=prevalence):
        return expit(diseased.logpdf(value) - healthy.logpdf(value) + np.log(prior / (1 - prior)))

    youden = score.cutoff(replicates=40).iloc[0]
    assert youden.threshold == pytest.approx(brentq(lambda value: risk(value, 0.5) - 0.5, 0, 3))
    assert youden.lower < youden.threshold < youden.upper
    assert risk(score.cutoff(losses=(4, 1), replicates=20).threshold.item()) == pytest.approx(0.2)
    assert score.cutoff(specificity=0.9, replicates=20).threshold.item() == pytest.approx(healthy.ppf(0.9))
    assert risk(plain.grey_zone().threshold) == pytest.approx([0.05, 0.95])
    assert risk(plain.grey_zone((0.1, 0.5), prevalence=0.02).threshold, 0.02) == pytest.approx([0.1, 0.5])


def test_many_rows_reach_the_maximum_and_find_a_small_state():
    rng = np.random.default_rng(0)
    state = rng.random(80_000) < 0.001
    data = pd.DataFrame({"a": rng.normal(7 * state)})
    found = emdx.fit_latent(data, "a", continuous="a").estimates(["prevalence", "mean"]).estimate
    np.testing.assert_allclose(found, [state.mean(), *data.groupby(state).a.mean()], rtol=0.01, atol=1e-5)


# ---- Honesty about mixtures


@pytest.mark.parametrize("skewed", ["lognormal", "gamma"])
def test_a_skewed_single_population_warns(skewed):
    rng = np.random.default_rng(0)
    values = rng.lognormal(0, 0.5, 600) if skewed == "lognormal" else rng.gamma(4, size=600) - 6
    assert "shape_alone" in codes(emdx.fit_latent({"od": values}, "od", continuous="od"))


@pytest.mark.slow
def test_what_does_not_show_two_states_does_not_lift_that_warning():
    data = sample(shift=0).assign(t=lambda frame: frame.index % 9 == 0, known=lambda frame: [1, *[None] * 399])
    data = data.assign(
        od=np.exp(data.a / 2), twin=data.a + data.b, by_x=data.a + data.x, u=data.x + data.b.to_numpy()[::-1] > 0
    )
    for tests, options in [
        (["a", "twin"], {"continuous": ["a", "twin"]}),
        (["by_x", "u"], {"accuracy": "x"}),
        (["od", "t"], {"validation": {"t": {"specificity": (89, 100)}}}),
        (["od"], {"truth": "known"}),
    ]:
        assert "shape_alone" in codes(emdx.fit_latent(data, tests, **{"continuous": tests[0]} | options))


def test_a_first_call_on_ct_values_is_told_which_way_they_run():
    data = sample().assign(ct=lambda frame: (36 - 2 * frame.a).astype(object).mask(frame.a < -1, "Undetermined"))
    with pytest.raises(emdx.DataError) as refused:
        emdx.fit_roc(data, "ct", truth="state")
    remedy = offered(str(refused.value).split("If it means")[0])
    expected = emdx.fit_roc(data.assign(a=data.a.clip(-1)), "a", truth="state").estimates().estimate.item()
    assert emdx.fit_roc(data, "ct", truth="state", **remedy).estimates().estimate.item() == pytest.approx(
        expected, abs=1e-4
    )


def test_a_limit_that_is_a_thousand_only_by_the_numbers_mark_is_refused(tmp_path):
    data = sample().assign(a=lambda frame: frame.a.astype(object).mask(frame.a > 3.5, ">3,500"))
    data.to_excel(tmp_path / "plate.xlsx", index=False)
    with pytest.raises(emdx.DataError, match="which mark is decimal"):
        emdx.fit_latent(tmp_path / "plate.xlsx", ["a", "t"], continuous="a")
    fit = emdx.fit_latent(emdx.File(tmp_path / "plate.xlsx", decimal=","), ["a", "t"], continuous="a")
    assert "censored at 3.5 " in fit.summary(interval="wald")


def test_two_clear_peaks_or_a_second_test_need_no_warning(plain):
    assert codes(emdx.fit_latent(sample(shift=5), "a", continuous="a")) == codes(plain) == []


def test_the_wrong_family_warns_and_its_remedy_fits_better():
    data = emdx.datasets.load("elisa")
    wrong = emdx.fit_latent(data, ["od", "pcr"], continuous="od")
    (warning,) = (warning for warning in wrong.warnings if warning.code == "distribution")
    right = emdx.fit_latent(data, ["od", "pcr"], **offered(warning.message))
    assert codes(right) == []
    assert np.diff(emdx.compare_models(wrong, right).sort_values("loglik").aic).item() < -20


def test_a_risk_that_turns_within_the_data_is_pointed_out():
    data = sample(spread=2.5)
    fit = emdx.fit_latent(data, "a", truth="state", continuous="a")
    assert codes(fit) == ["risk_turns"]
    assert np.diff(fit.predict({"a": [data.a.min(), -1]})[1]) < 0


def test_a_state_never_collapses_on_a_heap_and_the_remedy_reads_it_as_a_limit():
    data = sample().assign(a=lambda frame: np.maximum(frame.a, 0.6))
    with pytest.raises(emdx.DataError, match="collapses") as refused:
        emdx.fit_latent(data, ["a", "t"], continuous="a")
    mended = emdx.fit_latent(data, ["a", "t"], continuous="a", **offered(refused.value))
    assert mended.loglik == pytest.approx(
        emdx.fit_latent(data.assign(a=limited(sample().a, 0.6)), ["a", "t"], continuous="a").loglik
    )
    assert "heaped" in codes(emdx.fit_latent(data, "a", truth="state", continuous="a"))


@pytest.mark.slow
@pytest.mark.parametrize("decimals", [0, 1, 3])
def test_small_rounded_samples_are_refused_or_keep_every_state_open(decimals):
    refusals = []
    for n in range(12, 61, 8):
        values = np.random.default_rng([n, decimals]).normal(0, 2, n).round(decimals)
        try:
            fit = emdx.fit_latent({"a": values}, "a", continuous="a")
        except emdx.DataError as refusal:
            refusals.append(str(refusal))
            continue
        assert fit.estimates("sd", interval="wald").estimate.min() > max(0.02 * values.std(), 0.2 / 10**decimals)
    assert len(refusals) <= 3, "most of the seven samples must be fitted, or nothing was checked"
    assert all("a state collapses" in refusal for refusal in refusals)


def test_a_state_wholly_beyond_a_limit_has_no_mean_but_has_its_accuracy():
    data = sample().assign(ct=lambda frame: (32 - frame.a).astype(object).where(frame.state == 1, "Undetermined"))
    options = {"truth": "state", "continuous": "ct", "positive": {"ct": "low"}}
    with pytest.raises(emdx.DataError, match="Undetermined") as refused:
        emdx.fit_latent(data, "ct", **options)
    fit = emdx.fit_latent(data, "ct", **options, **offered(refused.value))
    table = fit.estimates(cutoff=30)
    assert "extrapolated" in codes(fit)
    assert np.isnan(row(table, "mean", state=0).estimate)
    assert row(table, "specificity").estimate == pytest.approx(1)
    assert row(table, "mean", state=1).estimate == pytest.approx(32 - data.a[data.state == 1].mean())


def test_a_measurement_that_runs_the_other_way_is_not_flipped():
    data = sample().assign(a=lambda frame: -frame.a)
    (warning,) = emdx.fit_latent(data, ["a", "t", "u"], continuous="a").warnings
    assert warning.code == "reversed"
    assert emdx.fit_latent(data, ["a", "t", "u"], continuous="a", **offered(warning.message)).warnings == ()


# ---- Input


def test_limits_are_read_as_laboratories_write_them(tmp_path):
    data = sample(120).assign(a=lambda frame: frame.a.round(2))
    clean = emdx.fit_latent(data.assign(a=limited(data.a, 0.5, 4)), ["a", "t"], continuous="a")
    below, above = ["<0,5", "< 0,5", "≤0,50", "n.n."], [">4", "≥ 4,0", ">=4", "OVRFLW"]
    cells = [
        below[i % 4] if a < 0.5 else above[i % 4] if a > 4 else str(a).replace(".", ",") for i, a in enumerate(data.a)
    ]
    data.assign(a=cells)[["a", "t"]].to_csv(tmp_path / "plate.csv", sep=";", index=False)
    words = {"a": {"n.n.": "<0.5", "ovrflw": ">4"}}
    assert emdx.fit_latent(tmp_path / "plate.csv", ["a", "t"], continuous="a", censored=words).loglik == clean.loglik


def test_zero_in_a_log_normal_test_is_refused_with_a_remedy():
    data = sample().assign(od=lambda frame: np.exp(frame.a).where(frame.a > -1, 0))
    with pytest.raises(emdx.DataError, match="needs values above 0") as refused:
        emdx.fit_latent(data, ["od", "t"], continuous=LOGNORMAL)
    assert emdx.fit_latent(data, ["od", "t"], continuous=LOGNORMAL, **offered(refused.value)).converged


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dependence": [["a", "t"]]}, "cannot join the continuous test"),
        ({"dependence": "random"}, "is for binary tests"),
        ({"known": {"a": (0.9, 0.9)}}, "known= is for a test with a few results"),
        ({"validation": {"a": {"sensitivity": (9, 10)}}}, "Validation counts are for a test with two results"),
        ({"continuous": "b"}, "not one of the tests"),
        ({"continuous": ["a", "t"]}, "2 different values"),
        ({"continuous": {"a": "gamma"}}, "lognormal"),
        ({"positive": {"a": ">1"}}, "pass cutoff="),
        ({"censored": {"t": {"x": "<1"}}}, "neither a score nor"),
        ({"censored": {"a": {"x": 1}}}, "give each word its limit"),
        ({"prevalence": "a"}, "is an outcome here"),
    ],
)
def test_what_cannot_be_done_is_refused(options, words):
    with pytest.raises(emdx.DataError, match=words):
        emdx.fit_latent(sample(), ["a", "t", "u"], **{"continuous": "a"} | options)


def test_a_measure_is_given_for_the_tests_that_have_it_and_refused_if_none_does(plain):
    assert plain.estimates(["auc", "youden"], interval="wald").test.tolist() == ["a", "t"]
    alone = emdx.fit_latent(sample(shift=5), "a", continuous="a")
    with pytest.raises(emdx.DataError, match="needs a cut-off") as refused:
        alone.estimates("youden")
    assert len(alone.estimates("youden", **offered(refused.value))) == 1


@pytest.mark.parametrize("low", [False, True])
def test_a_censored_score_is_tied_at_its_ends(low):
    data = sample().assign(a=lambda frame: (-frame.a if low else frame.a).round(1))
    data["disease"] = data.state.where(data.index % 3 > 0)
    options = {"truth": "disease", "positive": {"a": "low" if low else "high"}}
    cells = data.assign(a=[cell if cell != ">1.95" else "over" for cell in limited(data.a, -1.05, 1.95)])
    fit = emdx.fit_roc(cells, "a", censored={"a": {"over": ">1.95"}}, **options)
    tied = emdx.fit_roc(data.assign(a=data.a.clip(-1.05, 1.95)), "a", **options)
    assert_same(fit.estimates(), tied.estimates())
    np.testing.assert_allclose(fit.predict(cells), tied.predict(), atol=1e-9)
    mixed = emdx.fit_roc(data.assign(a=["<0", *data.a[1:]]), "a", **options)
    assert "tied_at_limit" in codes(mixed)


# ---- Output


def test_the_histogram_holds_every_exact_value_and_the_cut_off(elisa):
    axes = elisa.plot(cutoff=0.6).axes[0]
    assert sum(bar.get_height() for bar in axes.containers[0]) == 364
    assert list(axes.lines[-1].get_xdata()) == [0.6, 0.6]
    assert axes.texts[1].get_text() == "Censored\n>3.5: 4"


def test_a_pickle_keeps_the_fit_and_its_score(elisa):
    for fit in (elisa, elisa.score()):
        assert_same(pickle.loads(pickle.dumps(fit)).estimates(interval="wald"), fit.estimates(interval="wald"))


@pytest.mark.slow
def test_the_command_gives_the_same_numbers(cli, elisa, tmp_path):
    (tmp_path / "plate.csv").write_text(cli("dataset", "elisa")[1].replace(">3.5", "OVER"))
    flags = "--test od --test pcr --continuous od=lognormal --censored od=OVER:>3.5 --cutoff od=0.5 --interval logit"
    more = ["--cutoff", "youden", "--cutoff-replicates", 20, "--json", "--report", tmp_path / "report.html"]
    found = json.loads(cli("latent", tmp_path / "plate.csv", *flags.split(), *more)[1])
    assert found.pop("cutoff")[0]["threshold"] == elisa.score().cutoff(replicates=20).threshold.item()
    assert found == elisa.to_dict(cutoff=0.5, interval="logit")
    assert "The values of od, and the subjects that the fit expects" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_posterior_is_that_of_plain_metropolis_chains():
    data, rng = sample(100, shift=4), np.random.default_rng(0)
    z, positive = ((data.a - data.a.mean()) / data.a.std(ddof=0)).to_numpy(), data.t.to_numpy()

    def log_posterior(at):
        chances, (means, log_sds) = expit(at[:3, :, None]), at[3:].reshape(2, 2, -1, 1)
        given_state = np.exp(-(((z - means) / np.exp(log_sds)) ** 2) / 2 - log_sds)
        given_state *= np.where(positive, chances[1:], 1 - chances[1:])
        prior = np.log(chances * (1 - chances)).sum(0) - ((means / 2.5) ** 2 + (log_sds / 1.5) ** 2).sum(0) / 2
        return np.log((1 - chances[0]) * given_state[0] + chances[0] * given_state[1]).sum(axis=-1) + prior[:, 0]

    at, kept = np.tile([[0], [-2], [1], [-0.7], [1], [-0.8], [-0.8]], 200), []
    here = log_posterior(at)
    for _ in range(600):
        trial = at + rng.normal(size=at.shape) * np.c_[[0.2, 0.4, 0.4, 0.05, 0.07, 0.08, 0.1]]
        taken = np.log(rng.random(200)) < (there := log_posterior(trial)) - here
        at, here = np.where(taken, trial, at), np.where(taken, there, here)
        kept.append(at)
    at = np.hstack(kept[200:])
    drawn = np.array(
        [expit(at[0]), *(at[3:5] * data.a.std(ddof=0) + data.a.mean()), *np.exp(at[5:]) * data.a.std(ddof=0)]
    )
    found = emdx.fit_bayes(data, ["a", "t"], continuous="a").estimates(["prevalence", "mean", "sd"])
    assert (np.abs(found.estimate - np.median(drawn, axis=1)) < 0.1 * drawn.std(axis=1)).all()
    np.testing.assert_allclose(found.std_error, drawn.std(axis=1), rtol=0.1)


def test_a_cut_off_by_losses_can_be_for_another_prevalence(plain):
    data = sample()
    for score in (plain.score("a"), emdx.fit_roc(data, "a", truth="state")):
        own = score.estimates("prevalence", interval="wald").estimate.item()
        moved = score.cutoff(losses=(5, 1), prevalence=0.02, replicates=20).threshold.item()
        assert moved == pytest.approx(
            score.cutoff(losses=(0.1 / own, 0.98 / (1 - own)), replicates=20).threshold.item()
        )


@pytest.mark.slow
def test_an_infinite_maximum_that_chance_could_make_gives_way_to_the_one_near_the_truth():
    data = sample(150, 18, 3, 1.3, 0.5)
    fit = emdx.fit_latent(data, ["a", "t"], continuous="a", accuracy="x")
    design = np.column_stack([np.ones(len(data)), data.x])

    def deviance(point):
        means, logits = (design @ point[start : start + 4].reshape(2, 2) for start in (0, 4))
        of_a = norm.pdf(data[["a"]].to_numpy(), means, np.exp(point[8:10]))
        of_t = expit((2 * data[["t"]].to_numpy() - 1) * logits)
        return -np.log((of_a * of_t) @ expit([-point[10], point[10]])).sum()

    near = minimize(deviance, [0, 3, 0.5, 0.5, -2.2, 1.4, 0, 0, 0, 0.26, -0.6])
    assert codes(fit) == ["accidental_maximum"]
    assert fit.loglik == pytest.approx(-near.fun, abs=1e-6)


def test_a_term_that_really_predicts_a_test_is_still_called_separation():
    data = sample(300).assign(site=np.arange(300) % 2)
    data["t"] *= data.site
    found = codes(emdx.fit_latent(data, ["a", "t"], continuous="a", accuracy="site"))
    assert "separation" in found
    assert "accidental_maximum" not in found


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"prevalence": "age"}, {"accuracy": "age"}], ids=str)
@pytest.mark.parametrize("one_limit", [">40", ">47"])
def test_no_risk_is_given_beyond_a_limit_that_a_whole_state_lies_past(options, one_limit):
    study = pcr_study()
    study["data"]["ct"][study["data"]["ct"].index(">40")] = one_limit
    study["data"]["age"] = np.arange(500) % 7
    fit = emdx.fit_latent(**study, **options)
    new = {"ct": [39, ">40", 40.5, 42, ">45", "<41"], "a": [None] * 6, "b": [None] * 6, "age": [3] * 6}
    with pytest.warns(emdx.FitWarning) as raised:
        risks = fit.predict(new)[1]
    assert risks[:2].tolist() == pytest.approx([1, 0], abs=0.01)
    assert risks[2:].isna().all()
    assert "In 4 rows" in str(raised[0].message)
    assert "write such a value as '>40'" in str(raised[0].message)
    assert fit.predict()[1].notna().all()
    for cutoff in (40.5, 42, 50):
        table = fit.estimates(["sensitivity", "specificity", "ppv"], cutoff=cutoff).query("test == 'ct'")
        assert table.estimate.isna().tolist() == table.lower.isna().tolist() == [False, True, True]
    assert row(fit.estimates("specificity", cutoff=39.9), "specificity", test="ct").estimate > 0.999


def test_a_risk_beyond_a_limit_that_no_state_lies_wholly_past_is_called_an_extrapolation(elisa):
    with pytest.warns(emdx.FitWarning, match="rest on the tails"):
        assert elisa.predict({"od": [5], "pcr": [None]})[1].item() > 0.99


def test_so_is_accuracy_at_a_cut_off_beyond_it(elisa):
    tables = [elisa.estimates("ppv", cutoff=cutoff, interval="wald") for cutoff in (3, 5)]
    tables += [elisa.score("od").curve(), elisa.score("od").cutoff(sensitivity=0.005, replicates=20)]
    warned = [[warning["code"] for warning in table.attrs["warnings"]] for table in tables]
    assert warned == [[], *[["extrapolated"]] * 3]


def ct_with_limits(limits):
    rng = np.random.default_rng(1)
    state = rng.random(500) < 0.4
    values = np.where(state, rng.normal(30, 4, 500), rng.normal(42, 3, 500))
    cells = [
        f">{limit}" if value > limit else f"{value:.2f}"
        for value, limit in zip(values, rng.choice(limits, 500), strict=True)
    ]
    binary = {name: 1 * (rng.random(500) < np.where(state, 0.85, 0.05)) for name in "ab"}
    return emdx.fit_latent({"ct": cells, **binary}, ["ct", "a", "b"], continuous="ct", positive={"ct": "low"})


def extrapolates(table):
    return "extrapolated" in [warning["code"] for warning in table.attrs["warnings"]]


def test_exact_values_beyond_the_tighter_limits_support_a_cut_off_there():
    fit = ct_with_limits([35, 40, 45])
    assert not extrapolates(fit.estimates("specificity", cutoff={"ct": 43}))
    assert extrapolates(fit.estimates("specificity", cutoff={"ct": 46}))


@pytest.mark.parametrize(("limit", "beyond"), [(38, True), (47, False)])
def test_a_grey_zone_or_a_partial_area_beyond_the_limit_warns(limit, beyond):
    fit = ct_with_limits([limit])
    assert extrapolates(fit.grey_zone(risks=(0.02, 0.95))) == beyond
    assert extrapolates(fit.score("ct").partial_auc(0.8)) == beyond


@pytest.mark.parametrize(("family", "direction"), [("lognormal", 1), ("normal", 1), ("normal", -1)])
def test_a_cut_off_at_the_healthy_mean_plus_some_standard_deviations(family, direction):
    rng = np.random.default_rng(0)
    values = direction * rng.normal(4 * (rng.random(400) < 0.3))
    data, low = {"od": np.exp(values) if family == "lognormal" else values}, {"od": "low"} if direction < 0 else None
    fit = emdx.fit_latent(data, "od", continuous={"od": family}, positive=low)
    mean, sd = fit.estimates(["mean", "sd"], interval="wald").query("state == 0").estimate
    (found,) = fit.score("od").cutoff(sd=3, replicates=40).itertuples()
    assert (np.log(found.threshold) if family == "lognormal" else found.threshold) == pytest.approx(
        mean + direction * 3 * sd
    )
    assert found.lower < found.threshold < found.upper
    assert found.specificity == pytest.approx(0.99865, abs=1e-5)


def test_a_score_has_no_cut_off_by_standard_deviations():
    with pytest.raises(emdx.DataError, match="assumes no distribution"):
        emdx.fit_roc(emdx.datasets.load("marker"), "marker", truth="disease", count="n").cutoff(sd=3)
