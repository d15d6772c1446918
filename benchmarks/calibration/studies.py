"""The simulated studies: for each family of fits, small, middling and large ones, with accuracies near 1 among them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr, ndtri
from scipy.stats import binomtest, norm

import emdx
from calibration.judging import Study

ACCURACY = ["sensitivity", "specificity"]
USUAL = ["prevalence", *ACCURACY, "ppv", "npv", "lr_negative"]
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
QUIET = emdx.Control(progress=False)


def measures(prevalence, sensitivity, specificity) -> dict[str, float]:
    tp, tn = prevalence * sensitivity, (1 - prevalence) * specificity
    ppv, npv = tp / (tp + 1 - prevalence - tn), tn / (tn + prevalence - tp)
    return dict(
        zip(USUAL, (prevalence, sensitivity, specificity, ppv, npv, (1 - sensitivity) / specificity), strict=True)
    )


def results(rng, diseased, accuracies) -> pd.DataFrame:
    """Independent tests t0, t1 and so on."""
    sensitivity, specificity = np.transpose(accuracies)
    probabilities = np.where(diseased[:, None], sensitivity, 1 - specificity)
    return pd.DataFrame((rng.random(probabilities.shape) < probabilities).astype(int)).add_prefix("t")


def verifying(rng, data, diseased, probabilities) -> pd.DataFrame:
    return data.assign(disease=np.where(rng.random(len(data)) < probabilities, diseased, np.nan))


def of_first_test(table) -> pd.DataFrame:
    return table[table.test.isin(["t0", None]) | table.test.isna()]


# ---- Closed forms and their comparisons


def screened(rng, n, prevalence, accuracies, negatives) -> pd.DataFrame:
    """Everyone with a positive result is verified, and a share of the `negatives`."""
    diseased = rng.random(n) < prevalence
    data = results(rng, diseased, accuracies)
    return verifying(rng, data, diseased, np.where(data.any(axis=1), 1, negatives))


def closed_form(n, prevalence, accuracy, negatives, rng):
    data = screened(rng, n, prevalence, [accuracy], negatives)
    return emdx.fit_verification(data, "t0", truth="disease").estimates(USUAL)


def paired(n, prevalence, accuracy, negatives, rng):
    fit = emdx.fit_verification(screened(rng, n, prevalence, [accuracy] * 2, negatives), ["t0", "t1"], truth="disease")
    return fit.compare("t0", "t1", ACCURACY).dropna(subset="estimate")


def unpaired(n, accuracy, rng):
    fits = (emdx.fit_verification(screened(rng, n, 0.3, [accuracy], 0.4), "t0", truth="disease") for _ in range(2))
    return emdx.compare(*fits, measures=ACCURACY)


def jointly(n, accuracy, rng):
    data = screened(rng, n, 0.4, [accuracy] * 3, 0.5)
    fit = emdx.fit_verification(data, ["t0", "t1", "t2"], truth="disease", partial=True)
    return fit.homogeneity().assign(measure="homogeneity")


def tables() -> Iterator[Study]:
    for n, accuracy, negatives in [
        (50, (0.85, 0.8), 1),
        (200, (0.95, 0.9), 1),
        (460, (0.95, 0.99), 1),
        (1000, (0.99, 0.95), 1),
        (100, (0.85, 0.8), 0.3),
        (300, (0.9, 0.9), 0.2),
        (2000, (0.95, 0.97), 0.1),
        (5000, (0.8, 0.85), 0.2),
    ]:
        name = f"{n} subjects, accuracy {accuracy}, {negatives:.0%} of negatives verified"
        analyse = partial(closed_form, n, 0.2, accuracy, negatives)
        yield Study("Closed form", name, analyse, measures(0.2, *accuracy), plentiful=n == 5000)


def comparisons() -> Iterator[Study]:
    for n, prevalence, accuracy, negatives in [
        (50, 0.5, (0.85, 0.8), 1),
        (50, 0.5, (0.85, 0.8), 0.2),
        (50, 0.1, (0.85, 0.9), 0.5),
        (200, 0.2, (0.95, 0.97), 1),
        (2000, 0.2, (0.85, 0.8), 0.2),
    ]:
        name = f"paired, {n} subjects, prevalence {prevalence}, accuracy {accuracy}, {negatives:.0%} verified"
        yield Study("Comparisons", name, partial(paired, n, prevalence, accuracy, negatives), None)
    for n, accuracy in [(60, (0.85, 0.8)), (300, (0.95, 0.97)), (2000, (0.85, 0.8))]:
        yield Study("Comparisons", f"unpaired, {n} subjects each", partial(unpaired, n, accuracy), None)
        yield Study("Comparisons", f"three tests at once, {n} subjects", partial(jointly, n, accuracy), None)
    for n in (100, 300, 2000):
        yield Study("Comparisons", f"with covariates, {n} subjects", partial(paired_with_covariates, n), None)
        yield Study("Comparisons", f"of two AUCs, {n} subjects", partial(paired_areas, n), None)
    yield Study("Comparisons", "in 12 clusters", partial(paired_in_clusters, 12), None)


# ---- Latent models


def latent_data(rng, n, accuracies, dependence) -> pd.DataFrame:
    diseased = rng.random(n) < 0.4
    data = results(rng, diseased, accuracies)
    if dependence == "random":
        sensitivity, specificity = np.transpose(accuracies)
        probits = ndtri(np.where(diseased[:, None], sensitivity, 1 - specificity)) * np.hypot(1, 0.7)
        data[:] = (rng.standard_normal(probits.shape) < probits + 0.7 * rng.standard_normal((n, 1))).astype(int)
    elif dependence:
        data["t1"] = data.t1.mask(rng.random(n) < 0.3, data.t0)
    return data


def latent_fit(n, accuracies, dependence, rng) -> emdx.Fit:
    data = latent_data(rng, n, accuracies, dependence)
    return emdx.fit_latent(data, list(data), dependence=dependence, control=QUIET)


def latent(n, accuracies, dependence, rng):
    return of_first_test(latent_fit(n, accuracies, dependence, rng).estimates(["prevalence", *ACCURACY]))


def imperfect_reference(n, accuracy, rng):
    data = results(rng, rng.random(n) < 0.4, [accuracy, (0.95, 0.9)])
    data["t1"] = data.t1.where(rng.random(n) < np.where(data.t0, 0.9, 0.3))
    return emdx.fit_latent(data, list(data), known={"t1": (0.95, 0.9)}).estimates(["prevalence", *ACCURACY])


def regression(n, accuracy, rng):
    age = rng.standard_normal(n)
    data = results(rng, rng.random(n) < expit(-0.5 + age), [accuracy, (0.8, 0.9), (0.85, 0.85)])
    fit = emdx.fit_latent(data.assign(age=age), list(data), prevalence="age", control=QUIET)
    return pd.concat(
        [of_first_test(fit.estimates(["prevalence", *ACCURACY])), fit.coefficients()[1:].assign(measure="slope")]
    )


def thinly_verified(options, rng):
    """Often on a boundary, where one unseen false negative stands for ten."""
    data = screened(rng, 400, 0.3, [(0.93, 0.9)], 0.1).assign(age=rng.standard_normal(400), cluster=np.arange(400) // 4)
    return emdx.fit_latent(data, "t0", truth="disease", control=QUIET, **options).estimates(
        [*ACCURACY, "npv", "youden"]
    )


def goodness_of_fit(n, accuracies, rng):
    return latent_fit(n, accuracies, None, rng).goodness_of_fit().assign(measure="G2")


def dependence_check(n, accuracies, rng):
    pair = latent_fit(n, accuracies, None, rng).residual_correlations().query("first == 't0' and second == 't1'")
    return pair.assign(measure="z", p_value=2 * ndtr(-pair.z.abs()))


def latent_models() -> Iterator[Study]:
    others = [(0.85, 0.9), (0.8, 0.95), (0.9, 0.85)]
    truth, name = measures(0.3, 0.93, 0.9) | {"youden": 0.83}, "latent, 400 subjects, a tenth of negatives verified"
    yield Study("Latent regression", name, partial(thinly_verified, {"prevalence": "age"}), truth, 300)
    yield Study("Clusters", name, partial(thinly_verified, {"cluster": "cluster"}), truth, 300)
    for n, accuracy in [(100, (0.85, 0.9)), (400, (0.98, 0.99)), (3000, (0.85, 0.9))]:
        name, truth, traits = f"{n} subjects, accuracy {accuracy}", measures(0.4, *accuracy), {"plentiful": n == 3000}
        analyse = partial(latent, n, [accuracy, *others[:2]], None)
        yield Study("Latent, independent", f"three tests, {name}", analyse, truth, 300, **traits)
        analyse = partial(imperfect_reference, n, accuracy)
        yield Study("Latent, independent", f"a known reference, {name}", analyse, truth, 300, **traits)
        analyse = partial(latent, n, [accuracy, accuracy, *others[1:]], [["t0", "t1"]])
        yield Study("Latent, dependent", f"a pair, {name}", analyse, truth, 200, **traits)
        analyse = partial(latent, n, [accuracy, *others, others[0]], "random")
        yield Study("Latent, dependent", f"a random effect, {name}", analyse, truth, 60, **traits)
        truth = truth | {"prevalence": WEIGHTS @ expit(-0.5 + NODES), "slope": 1}
        yield Study("Latent regression", name, partial(regression, n, accuracy), truth, 300, **traits)
        yield Study("Goodness of fit", name, partial(goodness_of_fit, n, [accuracy, *others]), None)
        yield Study("Dependence check", name, partial(dependence_check, n, [accuracy, *others]), None, 200)


# ---- Measurements with no gold standard


def measurement_truth(shift, slope=0.0) -> dict[str, float]:
    """The logarithm has standard deviations 1 and 1.3, and a covariate adds its own. The cut-off is midway."""
    healthy, diseased = np.hypot(1, slope), np.hypot(1.3, slope)
    return {
        "prevalence": 0.35,
        "auc": ndtr(shift / np.hypot(healthy, diseased)),
        "mean": shift,
        "sd": diseased,
        "sensitivity": ndtr(shift / 2 / diseased),
        "specificity": ndtr(shift / 2 / healthy),
    }


def measured(n, shift, kind, rng):
    diseased, age, common = rng.random(n) < 0.35, rng.standard_normal(n), rng.standard_normal(n)
    logs = shift * diseased + (1 + 0.3 * diseased) * (0.6 * common + 0.8 * rng.standard_normal((2, n)))
    data = results(rng, diseased, [(0.8, 0.95), (0.7, 0.9)]).rename(columns={"t0": "pcr", "t1": "culture"})
    data = data.assign(t0=np.exp(logs[0] + 0.5 * age * (kind == "a covariate")), other=logs[1], age=age)
    tests, options = ["t0", "pcr"], {"continuous": {"t0": "lognormal"}, "control": QUIET}
    if kind == "alone":
        tests = ["t0"]
    elif kind == "censored":
        data["t0"] = data.t0.astype(object).mask(data.t0 < 0.7, "<0.7")
    elif kind == "a covariate":
        options["accuracy"] = "age"
    elif kind == "correlated":
        tests = ["t0", "other", "pcr", "culture"]
        options |= {"continuous": {"t0": "lognormal", "other": "normal"}, "dependence": [["t0", "other"]]}
    return emdx.fit_latent(data, tests, **options)


def measurement(n, shift, kind, rng):
    table = measured(n, shift, kind, rng).estimates(list(measurement_truth(shift)), cutoff={"t0": np.exp(shift / 2)})
    return of_first_test(table[table.state != 0])


def shape_check(n, kind, rng):
    return measured(n, 3, kind, rng).goodness_of_fit()[:1].assign(measure="distribution")


def measurements() -> Iterator[Study]:
    for n, shift, kind in [
        (100, 3, "with a binary test"),
        (400, 2, "with a binary test"),
        (5000, 2, "with a binary test"),
        (400, 4, "alone"),
        (300, 3, "censored"),
        (300, 3, "a covariate"),
        (300, 2, "correlated"),
    ]:
        truth = measurement_truth(shift, 0.5 * (kind == "a covariate"))
        name = f"{kind}, {n} subjects, AUC {truth['auc']:.2f}"
        yield Study("Continuous tests", name, partial(measurement, n, shift, kind), truth, 300, plentiful=n == 5000)
    for n, kind in [(150, "with a binary test"), (400, "censored"), (3000, "alone")]:
        yield Study("Goodness of fit", f"a measurement, {kind}, {n} subjects", partial(shape_check, n, kind), None)


def mixture(rng, n) -> pd.DataFrame:
    """A continuous test, a binary one, and columns that should change nothing."""
    diseased = rng.random(n) < 0.35
    data = results(rng, diseased, [(0.8, 0.92)]).rename(columns={"t0": "pcr"})
    return data.assign(t0=rng.normal(2.5 * diseased, 1 + 0.3 * diseased), age=rng.standard_normal(n), weight=1.0)


def risk_threshold(risk) -> float:
    """The value of `mixture`'s continuous test that gives this risk."""

    def excess(value):
        return logit(0.35) + norm.logpdf(value, 2.5, 1.3) - norm.logpdf(value) - logit(risk)

    return brentq(excess, -2, 6)


def grey_zone(n, rng):
    fit = emdx.fit_latent(mixture(rng, n), ["t0", "pcr"], continuous="t0", control=QUIET)
    return fit.grey_zone().assign(measure=["rule-out threshold", "rule-in threshold"])


def never_amplified(n, rng):
    """No healthy subject gives a cycle threshold."""
    diseased = rng.random(n) < 0.3
    cycles = np.where(diseased, rng.normal(28, 4, n), 99)
    data = results(rng, diseased, [(0.7, 0.98), (0.8, 0.9)]).assign(ct=np.where(cycles > 40, ">40", cycles.round(2)))
    fit = emdx.fit_latent(data, list(data), continuous="ct", positive={"ct": "low"}, control=QUIET)
    exact = binomtest(int((cycles <= 40).sum()), n).proportion_ci()
    table = of_first_test(fit.estimates(["prevalence", *ACCURACY], cutoff={"ct": 35}))
    return table.assign(plain_width=np.where(table.measure == "prevalence", exact.high - exact.low, np.nan))


def three_covariates(n, specificity, rng):
    """They move the continuous test, but not the binary one, whose few errors are often separated."""
    diseased, covariates = rng.random(n) < 0.35, rng.standard_normal((n, 3))
    data = results(rng, diseased, [(0.8, specificity)]).rename(columns={"t0": "pcr"})
    values = rng.normal(2 * diseased, 1 + 0.3 * diseased) + covariates @ np.full(3, 0.3)
    data = data.assign(t0=values, **dict(zip("abc", covariates.T, strict=True)))
    fit = emdx.fit_latent(data, ["t0", "pcr"], continuous="t0", accuracy="a + b + c", control=QUIET)
    return of_first_test(fit.estimates(["prevalence", "auc", *ACCURACY], cutoff={"t0": 1}))


def titres(n, dilution, rng):
    """The means are 3 and 6 on the natural log scale, and a titre under 10 is censored."""
    diseased = rng.random(n) < 0.35
    values = np.where(diseased, rng.normal(6, 0.9, n), rng.normal(3, 0.7, n))
    steps = np.floor((values - np.log(10)) / np.log(dilution)).astype(int)
    data = results(rng, diseased, [(0.7, 0.95)]).assign(
        titre=["<10" if k < 0 else 10 * dilution**k for k in steps.tolist()]
    )
    options = {"continuous": {"titre": "lognormal"}, "dilution": {"titre": dilution}, "control": QUIET}
    table = emdx.fit_latent(data, ["titre", "t0"], **options).estimates(
        ["prevalence", "mean", "sensitivity"], cutoff=160
    )
    return table[:4].assign(measure=["prevalence", "healthy mean", "diseased mean", "sensitivity"])


def with_controls(n, healthy, ill, rng):
    """One continuous test, whose states overlap too much for its shape alone to tell them apart."""
    control = np.r_[np.full(n, np.nan), np.zeros(healthy), np.ones(ill)]
    diseased = np.where(np.isnan(control), rng.random(len(control)) < 0.3, control)
    data = {"od": rng.normal(2.5 * diseased, 1 + 0.3 * diseased), "control": control}
    return emdx.fit_latent(data, "od", continuous="od", validation="control", control=QUIET).estimates(
        ["prevalence", "auc"]
    )


def more_continuous_tests() -> Iterator[Study]:
    for n, healthy, ill in [(200, 30, 15), (1000, 300, 50)]:
        truth, name = (
            {"prevalence": 0.3, "auc": ndtr(2.5 / np.hypot(1, 1.3))},
            f"{n} subjects, {healthy} and {ill} controls",
        )
        yield Study("Control sera", name, partial(with_controls, n, healthy, ill), truth, 300)
    truth = {"prevalence": 0.35, "healthy mean": 3, "diseased mean": 6, "sensitivity": ndtr((6 - np.log(160)) / 0.9)}
    for n, dilution in [(200, 2), (1000, 4)]:
        yield Study("Titres", f"{n} subjects, {dilution}-fold dilutions", partial(titres, n, dilution), truth, 300)
    truth = {"rule-out threshold": risk_threshold(0.05), "rule-in threshold": risk_threshold(0.95)}
    for n in (150, 1000):
        yield Study("Grey zone", f"{n} subjects", partial(grey_zone, n), truth, 300, plentiful=n == 1000)
    name = "a Ct that no healthy subject gives, 500 subjects"
    yield Study("Continuous tests", name, partial(never_amplified, 500), measures(0.3, 0.7, 0.98), 200)
    for n, specificity in [(500, 0.95), (300, 0.99)]:
        name = f"three covariates, {n} subjects, a binary test of specificity {specificity}"
        analyse, truth = partial(three_covariates, n, specificity), measurement_truth(2, 0.3 * 3**0.5)
        yield Study("Continuous tests", name, analyse, truth, 100)


# ---- Options that should change next to nothing

NEEDLESS = {
    "equal weights": {"survey": emdx.Survey(weights="weight")},
    "an irrelevant covariate": {"prevalence": "age"},
}


def beside_the_plain_fit(kind, needless, rng):
    """The intervals with a needless option, and the widths that they have without it."""
    options, asked = NEEDLESS[needless], ["prevalence", *ACCURACY]
    if kind == "a mixture":
        fit, asked = partial(emdx.fit_latent, mixture(rng, 150), ["t0", "pcr"], continuous="t0"), ["prevalence", "auc"]
    else:
        n = 1000 if kind == "a validated test" else 200
        diseased = rng.random(n) < (0.01 if kind == "a validated test" else 0.3)
        accuracies = [(0.85, 0.995)] if kind == "a validated test" else [(0.9, 0.95), (0.8, 0.9), (0.85, 0.85)]
        data = results(rng, diseased, accuracies).assign(age=rng.standard_normal(n), weight=1.0)
        if kind == "a validated test":
            fit = partial(emdx.fit_prevalence, data, "t0", **panels(rng, accuracies[0], (200, 1000)))
        elif kind == "three tests":
            fit = partial(emdx.fit_latent, data, ["t0", "t1", "t2"])
        else:
            data = verifying(rng, data, diseased, np.where(data.t0, 0.9, 0.4))
            fit = partial(emdx.fit_verification, data, "t0", truth="disease")
            options = {"covariates": "age"} if "prevalence" in options else options
    plain, table = (of_first_test(fit(control=QUIET, **given).estimates(asked)) for given in ({}, options))
    return table.assign(plain_width=(plain.upper - plain.lower).to_numpy())


def validated_in_clusters(rng):
    """Six clusters leave few degrees of freedom, but say next to nothing of a sensitivity that was validated apart."""
    data = results(rng, rng.random(600) < 0.02, [(0.85, 0.995)]).assign(cluster=np.arange(600) % 6)
    fit = partial(emdx.fit_prevalence, data, "t0", control=QUIET, **panels(rng, (0.85, 0.995), (200, 1000)))
    plain, table = (fit(cluster=cluster).estimates("sensitivity") for cluster in (None, "cluster"))
    return table.assign(plain_width=plain.upper - plain.lower)


def few_cases_with_equal_weights(rng):
    data = screened(rng, 200, 0.03, [(0.8, 0.9)], 1).assign(weight=1.0)
    fit = partial(emdx.fit_verification, data, "t0", truth="disease")
    plain, table = (fit(**given).estimates(["prevalence", *ACCURACY]) for given in ({}, NEEDLESS["equal weights"]))
    return table.assign(plain_width=plain.upper - plain.lower).dropna(subset="estimate")


def needless_options() -> Iterator[Study]:
    truths = {
        "partial verification": measures(0.3, 0.9, 0.95),
        "three tests": measures(0.3, 0.9, 0.95),
        "a validated test": measures(0.01, 0.85, 0.995),
        "a mixture": measurement_truth(2.5),
    }
    for kind, needless in product(truths, NEEDLESS):
        yield Study(
            "Needless options", f"{kind}, {needless}", partial(beside_the_plain_fit, kind, needless), truths[kind], 200
        )
    truth = measures(0.03, 0.8, 0.9)
    yield Study("Needless options", "six cases, equal weights", few_cases_with_equal_weights, truth, 200)
    yield Study("Needless options", "a validated test, six clusters", validated_in_clusters, {"sensitivity": 0.85}, 200)


# ---- Raters, in long form


def ratings(rng, n, raters, each, prevalence) -> tuple[emdx.Long, np.ndarray]:
    """The data, and each rater's specificity and sensitivity.

    Raters are drawn with replacement, so some read a subject twice. The first has accuracy (0.8, 0.85).
    """
    right = np.vstack([[0.85, 0.8], rng.uniform(0.7, 0.9, (raters - 1, 2))])
    subject, rater = np.arange(n).repeat(each), rng.integers(raters, size=n * each)
    state = 1 * (rng.random(n) < prevalence)
    result = np.where(rng.random(n * each) < right[rater, state[subject]], state[subject], 1 - state[subject])
    data = {"case": subject, "rater": rater, "call": result}
    return emdx.Long(data, subject="case", test="rater", result="call"), right


def rated(n, raters, each, prevalence, options, rng):
    """The prevalence and the first rater's accuracy; and the second's, as errors, since that varies between studies."""
    data, right = ratings(rng, n, raters, each, prevalence)
    table = emdx.fit_latent(data, control=QUIET, **options).estimates(["prevalence", *ACCURACY])
    second, true = table[table.test == 1], right[1, ::-1]
    errors = second.assign(
        measure="any rater's " + second.measure, lower=second.lower - true, upper=second.upper - true
    )
    return pd.concat([table[table.test.isna() | (table.test == 0)], errors])


def raters() -> Iterator[Study]:
    for n, count, each, prevalence, thin in [
        (300, 4, 4, 0.3, False),
        (500, 160, 10, 0.3, True),
        (2000, 100, 3, 0.2, True),
        (4000, 400, 5, 0.1, True),
        (4000, 400, 3, 0.2, True),
        (3000, 300, 3, 0.1, True),
        (3000, 300, 3, 0.3, True),
        (40_000, 100, 5, 0.3, False),
    ]:
        name = f"{n} subjects, each read by {each} of {count}, prevalence {prevalence}"
        analyse, truth = partial(rated, n, count, each, prevalence), measures(prevalence, 0.8, 0.85)
        truth |= {f"any rater's {measure}": 0 for measure in ACCURACY}
        excuse = {"warning": "thinly_read", "remedy": f"shrunken, {name}"} if thin else {}
        yield Study("Raters", name, partial(analyse, {}), truth, 150, plentiful=n == 40_000, **excuse)
        if thin:
            yield Study("Raters", f"shrunken, {name}", partial(analyse, {"shrink": True}), truth, 150)


# ---- Covariates


def probabilities(age, strength) -> np.ndarray:
    """P(positive), then P(diseased) after a negative and a positive: logits, so that every method's model is right."""
    return expit([-0.9 + 0.5 * age, -strength + 0.7 * age, 0.6 + 0.7 * age])


def covariate_truth(strength) -> dict[str, float]:
    positive, missed, found = probabilities(NODES, strength)
    tp, fn, tn = (WEIGHTS @ cell for cell in (positive * found, (1 - positive) * missed, (1 - positive) * (1 - missed)))
    return measures(tp + fn, tp / (tp + fn), tn / (1 - tp - fn))


def covariate_data(rng, n, strength) -> pd.DataFrame:
    """Nine in ten positives are verified, and a fifth of the negatives."""
    age = rng.standard_normal(n)
    positive, missed, found = probabilities(age, strength)
    data = pd.DataFrame({"age": age, "t0": rng.random(n) < positive})
    diseased = rng.random(n) < np.where(data.t0, found, missed)
    return verifying(rng, data, diseased, expit(-1.4 + 3.6 * data.t0 + 0.5 * age))


def adjusted(method, n, strength, rng):
    fit = emdx.fit_verification(
        covariate_data(rng, n, strength), "t0", truth="disease", covariates="age", method=method
    )
    return fit.estimates(USUAL)


def paired_with_covariates(n, rng):
    age = rng.standard_normal(n)
    diseased = rng.random(n) < expit(-0.5 + age)
    data = results(rng, diseased, [(0.85, 0.85)] * 2).assign(age=age)
    data = verifying(rng, data, diseased, expit(-0.7 + 1.5 * (data.t0 + data.t1) + 0.5 * age))
    fit = emdx.fit_verification(data, ["t0", "t1"], truth="disease", covariates="age", method="dr")
    return fit.compare("t0", "t1", ACCURACY)


def covariates() -> Iterator[Study]:
    settings = [(100, 2.2), (300, 2.7), (1000, 4.5), (3000, 2.2)]
    for method, (n, strength) in product(("ml", "fi", "msi", "ipw", "dr"), settings):
        truth = covariate_truth(strength)
        name = f"{n} subjects, sensitivity {truth['sensitivity']:.2f}"
        yield Study(f"Covariates, {method}", name, partial(adjusted, method, n, strength), truth, plentiful=n == 3000)


# ---- Clusters


def clustered_data(rng, clusters, accuracy, tests) -> pd.DataFrame:
    """Clusters of 5 to 45 differ in prevalence, and in each test's accuracy in each state."""
    cluster = np.repeat(np.arange(clusters), rng.integers(5, 46, clusters))
    diseased = rng.random(len(cluster)) < expit(0.7 * rng.standard_normal(clusters))[cluster]
    right = expit(logit(accuracy)[::-1] + 0.8 * rng.standard_normal((clusters, tests, 2)))[cluster, :, 1 * diseased]
    data = pd.DataFrame(((rng.random(right.shape) < right) == diseased[:, None]).astype(int)).add_prefix("t")
    return data.assign(cluster=cluster, disease=diseased, age=rng.standard_normal(len(cluster)))


def clustered(clusters, accuracy, covariates, rng):
    data = clustered_data(rng, clusters, accuracy, 1)
    options = {}
    if covariates:
        data = verifying(rng, data, data.disease, expit(2 * data.t0 + 0.5 * data.age))
        options = {"covariates": "age", "method": "dr"}
    return emdx.fit_verification(data, "t0", truth="disease", cluster="cluster", **options).estimates(USUAL)


def clustered_latent(clusters, accuracy, rng):
    data = clustered_data(rng, clusters, accuracy, 4)
    fit = emdx.fit_latent(data, list(data)[:4], cluster="cluster", control=QUIET)
    return of_first_test(fit.estimates(["prevalence", *ACCURACY]))


def slope_in_clusters(clusters, rng):
    """The covariate is partly the cluster's. Three subjects in ten take the cluster's own draw for their state."""
    cluster = np.repeat(np.arange(clusters), rng.integers(5, 46, clusters))
    age = rng.normal(0.6 * rng.standard_normal(clusters)[cluster], 0.8)
    shared = rng.random(len(cluster)) < 0.3
    draws = np.where(shared, rng.random(clusters)[cluster], rng.random(len(cluster)))
    data = results(rng, draws < expit(-0.5 + age), [(0.85, 0.9), (0.8, 0.9), (0.85, 0.85)])
    fit = emdx.fit_latent(
        data.assign(age=age, cluster=cluster), list(data), prevalence="age", cluster="cluster", control=QUIET
    )
    return fit.coefficients()[1:].assign(measure="slope")


def paired_in_clusters(clusters, rng):
    data = clustered_data(rng, clusters, (0.85, 0.9), 2)
    return emdx.fit_verification(data, ["t0", "t1"], truth="disease", cluster="cluster").compare("t0", "t1", ACCURACY)


def clusters() -> Iterator[Study]:
    for count, accuracy in [(6, (0.85, 0.9)), (12, (0.85, 0.9)), (12, (0.99, 0.97)), (100, (0.85, 0.9))]:
        truth = measures(0.5, *(WEIGHTS @ expit(logit(each) + 0.8 * NODES) for each in accuracy))
        name, traits = f"{count} clusters, accuracy {accuracy}", {"plentiful": count == 100}
        yield Study("Clusters", name, partial(clustered, count, accuracy, False), truth, **traits)
        yield Study("Clusters", f"dr, {name}", partial(clustered, count, accuracy, True), truth, **traits)
        yield Study("Clusters", f"latent, {name}", partial(clustered_latent, count, accuracy), truth, 800, **traits)
    yield Study("Clusters", "a slope, 12 clusters", partial(slope_in_clusters, 12), {"slope": 1}, 300)


# ---- True prevalence, and surveys


def panels(rng, accuracy, sizes) -> dict:
    return {
        name: (rng.binomial(n, own), n) if n else own for name, own, n in zip(ACCURACY, accuracy, sizes, strict=True)
    }


def true_prevalence(n, prevalence, accuracy, sizes, rng):
    positive = rng.binomial(n, prevalence * accuracy[0] + (1 - prevalence) * (1 - accuracy[1]))
    data = {"t0": [1, 0], "n": [positive, n - positive]}
    return emdx.fit_prevalence(data, "t0", count="n", control=QUIET, **panels(rng, accuracy, sizes)).estimates(
        "prevalence"
    )


def prevalence_by_age(n, intercept, rng):
    age = rng.standard_normal(n)
    data = results(rng, rng.random(n) < expit(intercept + 0.7 * age), [(0.85, 0.99)]).assign(age=age)
    fit = emdx.fit_prevalence(data, "t0", prevalence="age", control=QUIET, **panels(rng, (0.85, 0.99), (120, 400)))
    return pd.concat([fit.estimates("prevalence"), fit.coefficients()[1:].assign(measure="slope")])


def rare_infection(n, rng):
    """The prevalence is 2.1%, and 0.86% at an age of -1.5. The false positives are as many."""
    age = rng.uniform(-2, 2, n)
    data = results(rng, rng.random(n) < expit(-4 + 0.5 * age), [(0.85, 0.98)]).assign(age=age)
    fit = emdx.fit_prevalence(data, "t0", prevalence="age", control=QUIET, **panels(rng, (0.85, 0.98), (120, 400)))
    young = fit.estimates("prevalence", at={"age": -1.5}).assign(measure="prevalence in the young")
    return pd.concat([fit.estimates("prevalence"), young, fit.coefficients()[1:].assign(measure="slope")])


def in_groups(groups, prevalence, rng):
    """400 subjects in each. The first group's own prevalence is judged too."""
    positive = rng.binomial(400, prevalence * 0.85 + (1 - prevalence) * 0.02, groups)
    data = {"t0": [1] * groups + [0] * groups, "n": [*positive, *(400 - positive)], "group": [*range(groups)] * 2}
    accuracy = panels(rng, (0.85, 0.98), (200, 300))
    table = emdx.fit_prevalence(data, "t0", count="n", population="group", control=QUIET, **accuracy).estimates(
        "prevalence"
    )
    return table[:2].assign(measure=["prevalence", "a group's prevalence"])


def in_groups_by_three_tests(prevalence, rng):
    """Ten groups of 200, and three weak tests whose accuracy is known."""
    data = results(rng, rng.random(2000) < prevalence, [(0.6, 0.96)] * 3)
    known = dict.fromkeys(data, (0.6, 0.96))
    data = data.assign(group=np.arange(2000) % 10)
    table = emdx.fit_latent(data, list(known), known=known, population="group", control=QUIET).estimates("prevalence")
    return table[:2].assign(measure=["prevalence", "a group's prevalence"])


CENSUS = np.array([0.3, 0.25, 0.15, 0.1, 0.08, 0.06, 0.04, 0.02])
RELATIVE_RISKS = np.array([0.4, 0.6, 0.8, 1, 1.2, 1.5, 2, 2.5])


def of_a_census(tested, prevalence, rng):
    """As many are tested in each of eight age groups, of which the largest in the census have the lowest risk."""
    positive = rng.binomial(tested, 0.02 + 0.83 * prevalence * RELATIVE_RISKS)
    data = {"age": range(8), "positive": positive, "total": [tested] * 8}
    accuracy = panels(rng, (0.85, 0.98), (200, 400))
    fit = emdx.fit_prevalence(data, "positive", tested="total", population="age", control=QUIET, **accuracy)
    standardised = fit.estimates("prevalence", standard=dict(enumerate(CENSUS)))[:1]
    return pd.concat([standardised, fit.compare(groups=(7, 0)).assign(measure="difference")])


def with_lonely_strata(rng):
    """Three of the 24 clusters are each given as a stratum of their own."""
    data = surveyed(rng, 24, -1.5, (0.85, 0.98))
    data = data.assign(stratum=data.stratum.mask(data.cluster < 3, 10 + data.cluster))
    accuracy, survey = panels(rng, (0.85, 0.98), (120, 400)), replace(DESIGN, lonely="adjust")
    return emdx.fit_prevalence(data, "t0", survey=survey, control=QUIET, **accuracy).estimates("prevalence")


DESIGN = emdx.Survey(weights="weight", cluster="cluster", strata="stratum")
STRATA = np.array([-0.6, -0.2, 0.2, 0.6])
"""Their logits. They are equally large in the population, but are sampled as if the riskiest were the smallest."""


def surveyed(rng, clusters, intercept, accuracy) -> pd.DataFrame:
    """Within a cluster, the diseased are half as likely again to be drawn."""
    cluster = np.repeat(np.arange(clusters), 1200 // clusters * (1 + np.arange(clusters) % 4))
    stratum = cluster % 4
    diseased = rng.random(len(cluster)) < expit(
        intercept + STRATA[stratum] + 0.5 * rng.standard_normal(clusters)[cluster]
    )
    probability = np.where(diseased, 0.75, 0.5)
    data = results(rng, diseased, [accuracy, (0.8, 0.9), (0.85, 0.85)])
    data = data.assign(cluster=cluster, stratum=stratum, weight=1 / probability / (1 + stratum), disease=diseased)
    return data.assign(score=rng.normal(1.5 * diseased))[rng.random(len(data)) < probability]


def survey(kind, clusters, intercept, accuracy, rng):
    data = surveyed(rng, clusters, intercept, accuracy)
    options = {"survey": DESIGN, "control": QUIET}
    if kind == "prevalence":
        return emdx.fit_prevalence(data, "t0", **options, **panels(rng, accuracy, (120, 400))).estimates("prevalence")
    if kind == "latent":
        return of_first_test(emdx.fit_latent(data, ["t0", "t1", "t2"], **options).estimates(["prevalence", *ACCURACY]))
    if kind == "AUC":
        data = verifying(rng, data, data.disease, expit(data.score - 1))
        return emdx.fit_roc(data, "score", truth="disease", method="ipw", **options).estimates()
    data = verifying(rng, data, data.disease, np.where(data.t0, 0.9, 0.2))
    return emdx.fit_verification(data, "t0", truth="disease", **options).estimates(USUAL)


def unequal_weights(n, accuracy, rng):
    """A fifth of the subjects weigh ten times as much as the rest, so the few errors often hold none of them."""
    diseased = rng.random(n) < 0.2
    data = results(rng, diseased, [accuracy]).assign(disease=diseased, weight=np.where(rng.random(n) < 0.2, 10, 1))
    return emdx.fit_verification(data, "t0", truth="disease", survey=emdx.Survey(weights="weight")).estimates(USUAL)


def prevalences() -> Iterator[Study]:
    for n, prevalence, accuracy, sizes in [
        (3000, 0.01, (0.85, 0.99), (120, 400)),
        (300, 0.01, (0.85, 0.99), (120, 400)),
        (20_000, 0.002, (0.9, 0.998), (100, 400)),
        (150, 0.05, (0.96, 0.93), (0, 0)),
        (500, 0.5, (0.8, 0.9), (30, 30)),
        (5000, 0.3, (0.85, 0.9), (500, 1000)),
    ]:
        name = f"{n} subjects, prevalence {prevalence}, accuracy {accuracy} from {sizes}"
        analyse = partial(true_prevalence, n, prevalence, accuracy, sizes)
        yield Study("True prevalence", name, analyse, {"prevalence": prevalence}, plentiful=n == 5000)
    for n, intercept in [(3000, -4.5), (1500, -2)]:
        truth = {"prevalence": WEIGHTS @ expit(intercept + 0.7 * NODES), "slope": 0.7}
        name = f"by age, {n} subjects, prevalence {truth['prevalence']:.3f}"
        yield Study("True prevalence", name, partial(prevalence_by_age, n, intercept), truth, 300)
    truth = {
        "prevalence": expit(-4 + 0.5 * np.linspace(-2, 2, 4001)).mean(),
        "prevalence in the young": expit(-4.75),
        "slope": 0.5,
    }
    yield Study("True prevalence", "a rare infection by age, 1500 subjects", partial(rare_infection, 1500), truth, 300)
    for groups, prevalence in [(10, 0), (10, 0.01), (80, 0.01)]:
        truth = dict.fromkeys(["prevalence", "a group's prevalence"], prevalence)
        name = f"{groups} groups, prevalence {prevalence:.3f}"
        yield Study("True prevalence", name, partial(in_groups, groups, prevalence), truth, 200)
    for prevalence in (0, 0.01):
        truth = dict.fromkeys(["prevalence", "a group's prevalence"], prevalence)
        name = f"three known tests, 10 groups, prevalence {prevalence:.3f}"
        yield Study("True prevalence", name, partial(in_groups_by_three_tests, prevalence), truth, 200)
    for tested, prevalence in [(150, 0.01), (150, 0.15), (1000, 0.02)]:
        truth = {"prevalence": prevalence * CENSUS @ RELATIVE_RISKS, "difference": 2.1 * prevalence}
        name = f"8 groups of {tested}, standardised prevalence {truth['prevalence']:.3f}"
        yield Study("Totals and standards", name, partial(of_a_census, tested, prevalence), truth, 300)
    truth = {"prevalence": (expit(-1.5 + STRATA[:, None] + 0.5 * NODES) @ WEIGHTS).mean()}
    yield Study("Surveys", "three strata with one cluster", with_lonely_strata, truth)
    name = "unequal weights, 600 subjects, accuracy (0.93, 0.98)"
    yield Study("Surveys", name, partial(unequal_weights, 600, (0.93, 0.98)), measures(0.2, 0.93, 0.98))
    for kind, clusters, intercept, accuracy in [
        ("closed form", 12, -1.2, (0.85, 0.9)),
        ("closed form", 40, -2.5, (0.95, 0.98)),
        ("closed form", 120, -1.2, (0.75, 0.8)),
        ("latent", 24, -1.2, (0.85, 0.9)),
        ("AUC", 24, -1.2, (0.85, 0.9)),
        ("prevalence", 40, -4.8, (0.85, 0.99)),
        ("prevalence", 16, -1.2, (0.85, 0.9)),
    ]:
        prevalence = (expit(intercept + STRATA[:, None] + 0.5 * NODES) @ WEIGHTS).mean()
        truth = measures(prevalence, *accuracy) | {"auc": ndtr(1.5 / 2**0.5)}
        name = f"{kind}, {clusters} clusters, prevalence {prevalence:.3f}, accuracy {accuracy}"
        yield Study(
            "Surveys", name, partial(survey, kind, clusters, intercept, accuracy), truth, plentiful=clusters == 120
        )


# ---- Scores


def scored(rng, n, shift, prevalences=(0.85, 0.15)) -> pd.DataFrame:
    state = rng.choice(len(prevalences), n, p=prevalences)
    data = pd.DataFrame({"score": rng.normal(shift * state)})
    return verifying(rng, data, state, expit(1.2 * data.score - 0.7))


def area(method, n, shift, prevalences, rng):
    return emdx.fit_roc(scored(rng, n, shift, prevalences), "score", truth="disease", method=method).estimates()


def complete_area(controls, cases, shift, rng):
    state = np.repeat([0, 1], [controls, cases])
    return emdx.fit_roc({"score": rng.normal(shift * state), "disease": state}, "score", truth="disease").estimates()


def paired_areas(n, rng):
    diseased = rng.random(n) < 0.3
    both = rng.normal(1.5 * diseased, 0.8)
    data = pd.DataFrame({name: rng.normal(both, 0.6) for name in "ab"})
    data = verifying(rng, data, diseased, expit(0.4 * (data.a + data.b)))
    return emdx.fit_roc(data, ["a", "b"], truth="disease").compare("a", "b")


def band(n, rng):
    """At fixed thresholds: in both tails and the middle. The curve is a step function between the scores."""
    curve = emdx.fit_roc(scored(rng, n, 1.5), "score", truth="disease").curve()
    rows = []
    for threshold in THRESHOLDS:
        point = curve[curve.threshold >= threshold].iloc[-1]
        rows.append((f"sensitivity at {threshold}", point.lower, point.upper))
        rows.append((f"specificity at {threshold}", point.specificity_lower, point.specificity_upper))
    return pd.DataFrame(rows, columns=["measure", "lower", "upper"])


def cut_off(n, shift, complete, rng):
    diseased = rng.random(n) < 0.3
    data = (
        {"score": rng.normal(shift * diseased), "disease": diseased} if complete else scored(rng, n, shift, (0.7, 0.3))
    )
    fit = emdx.fit_roc(data, "score", truth="disease", control=QUIET)
    criteria = {"Youden's threshold": {}, "threshold for specificity 0.9": {"specificity": 0.9}}
    return pd.concat(fit.cutoff(**criterion).assign(measure=name) for name, criterion in criteria.items())


THRESHOLDS = (-0.25, 0.75, 2.25)


def scores() -> Iterator[Study]:
    for cases, shift in [(2, 1.5), (5, 1.5), (10, 1.5), (10, 3), (30, 3), (45, 1)]:
        name, truth = f"45 controls and {cases} cases, AUC {ndtr(shift / 2**0.5):.2f}", {"auc": ndtr(shift / 2**0.5)}
        yield Study("AUC, complete data", name, partial(complete_area, 45, cases, shift), truth)
    analyse = partial(complete_area, 1000, 300, 1.5)
    yield Study("AUC, complete data", "1000 and 300", analyse, {"auc": ndtr(1.5 / 2**0.5)}, plentiful=True)
    for method, (n, shift) in product(("fi", "msi", "ipw", "dr"), [(300, 1.5), (600, 3), (5000, 1.5)]):
        truth = {"auc": ndtr(shift / 2**0.5)}
        analyse = partial(area, method, n, shift, (0.85, 0.15))
        name = f"{method}, {n} subjects, AUC {truth['auc']:.2f}"
        yield Study("AUC, partly verified", name, analyse, truth, plentiful=n == 5000)
    for n, shift in [(150, 1.5), (400, 3), (3000, 1.5)]:
        truth = {"vus": WEIGHTS @ (ndtr(NODES + shift) * ndtr(shift - NODES))}
        name = f"{n} subjects, VUS {truth['vus']:.2f}"
        yield Study("VUS", name, partial(area, "dr", n, shift, (0.5, 0.3, 0.2)), truth, plentiful=n == 3000)
    truth = {f"sensitivity at {t}": ndtr(1.5 - t) for t in THRESHOLDS} | {
        f"specificity at {t}": ndtr(t) for t in THRESHOLDS
    }
    for n in (150, 500, 5000):
        yield Study("ROC bands", f"{n} subjects", partial(band, n), truth)
    for n, shift, complete in [(100, 1.5, False), (300, 3, False), (1000, 1.5, False), (100, 3, True)]:
        truth = {"Youden's threshold": shift / 2, "threshold for specificity 0.9": ndtri(0.9)}
        name = f"{n} subjects, AUC {ndtr(shift / 2**0.5):.2f}" + ", all verified" * complete
        yield Study("Cut-offs", name, partial(cut_off, n, shift, complete), truth, 100)


# ---- Random effects of groups


def in_herds(herds, size, sd, one_test, rng):
    """What varies between studies, the prevalence of these herds and of the first, is judged by its error."""
    herd, old = np.arange(herds).repeat(size), rng.integers(2, size=herds * size)
    risks = expit(-1 + 0.6 * old + sd * rng.standard_normal(herds)[herd])
    data = results(rng, rng.random(len(herd)) < risks, [(0.85, 0.9), (0.8, 0.95), (0.9, 0.85)])
    data, options = data.assign(herd=herd, old=old), {"prevalence": "old + (1 | herd)", "control": QUIET}
    if one_test:
        fit = emdx.fit_prevalence(data, "t0", sensitivity=0.85, specificity=0.9, **options)
    else:
        fit = emdx.fit_latent(data, ["t0", "t1", "t2"], **options)
    predicted, true = fit.estimates("prevalence")[:2], [risks.mean(), risks[:size].mean()]
    errors = predicted.assign(
        measure=["these herds' prevalence", "a herd's prevalence"],
        lower=predicted.lower - true,
        upper=predicted.upper - true,
    )
    tables = [errors, fit.coefficients().assign(measure=["mean logit", "slope", "sd"])]
    return pd.concat([*tables, *([] if one_test else [of_first_test(fit.estimates("sensitivity"))])])


def mostly_free_herds(tests, grouping, rng):
    """Twenty herds of 50, of which 18 are free of the disease. No test's accuracy is known."""
    herd = np.arange(20).repeat(50)
    data = results(rng, rng.random(1000) < np.where(herd < 2, 0.3, 0), [(0.8, 0.9)] * tests)
    fit = emdx.fit_latent(data.assign(herd=herd), list(data), control=QUIET, **grouping)
    return fit.estimates(["prevalence", *ACCURACY]).groupby("measure").head(1)


def herds() -> Iterator[Study]:
    for tests, in_words in [(2, "two"), (3, "three")]:
        truth, name = measures(0.03, 0.8, 0.9), f"18 of 20 herds free, {in_words} tests"
        analyse, remedy = partial(mostly_free_herds, tests), f"{name}, a random effect"
        excuse = {"warning": "boundary", "remedy": remedy}
        yield Study("Herds", f"{name}, population=", partial(analyse, {"population": "herd"}), truth, 200, **excuse)
        yield Study("Herds", remedy, partial(analyse, {"prevalence": "(1 | herd)"}), truth, 200)
    for count, size, sd, one_test in [
        (10, 30, 1.0, False),
        (40, 15, 1.0, False),
        (200, 10, 1.0, False),
        (10, 30, 0.4, True),
        (40, 15, 1.5, True),
    ]:
        truth = {"mean logit": -1, "slope": 0.6, "sd": sd, "sensitivity": 0.85}
        truth |= {"these herds' prevalence": 0, "a herd's prevalence": 0}
        name = f"{count} herds of {size}, sd {sd}, {'one known test' if one_test else 'three tests'}"
        analyse = partial(in_herds, count, size, sd, one_test)
        yield Study("Herds", name, analyse, truth, 300, plentiful=count == 200)


# ---- Pools


def in_pools(count, sizes, prevalence, kind, rng):
    """Pools from 20 sites. The sites differ if the fit allows for that, and so does the rain."""
    size, site, rain = rng.choice(sizes, count), np.arange(count) % 20, rng.standard_normal(count)
    options = {"pool_size": "size", "control": QUIET, **panels(rng, (0.9, 0.99), (100, 300))}
    logits = np.full(count, np.log(prevalence / (1 - prevalence)))
    if kind == "a perfect test":
        options |= {"sensitivity": 1, "specificity": 1}
    elif kind == "a covariate":
        logits, options["prevalence"] = logits + 0.5 * rain, "rain"
    elif kind == "a random effect":
        logits, options["prevalence"] = logits + 0.7 * rng.standard_normal(20)[site], "(1 | site)"
    elif kind == "clusters":
        options["cluster"] = "site"
    diseased = rng.random(count) > expit(-logits) ** size
    data = results(rng, diseased, [(1, 1) if kind == "a perfect test" else (0.9, 0.99)])
    fit = emdx.fit_prevalence(data.assign(size=size, site=site, rain=rain), "t0", levels={"t0": [0, 1]}, **options)
    if "prevalence" not in options:
        return fit.estimates("prevalence")
    return fit.coefficients().assign(measure=["mean logit", "slope" if kind == "a covariate" else "sd"])


def pools() -> Iterator[Study]:
    for count, sizes, prevalence, kind in [
        (20, [50], 0.001, "a perfect test"),
        (20, [10], 0.2, "a perfect test"),
        (100, [5, 25, 50], 0.01, "a validated test"),
        (300, [5, 25, 50], 0.01, "a covariate"),
        (300, [5, 25, 50], 0.01, "clusters"),
        (300, [5, 25, 50], 0.01, "a random effect"),
    ]:
        truth = {"prevalence": prevalence, "mean logit": np.log(prevalence / (1 - prevalence)), "slope": 0.5, "sd": 0.7}
        name = f"{count} pools of up to {max(sizes)}, prevalence {prevalence}, {kind}"
        yield Study("Pools", name, partial(in_pools, count, sizes, prevalence, kind), truth, 300)


# ---- Meta-analysis

SIZES = {"large": (100, 1000), "sparse": (15, 80)}
"""The least and the most subjects in a study."""


def published(rng, count, kind, accuracy, sd, reference=(1, 1), verified=1.0) -> pd.DataFrame:
    """Tables of studies whose two logits have this `sd`, and a correlation of -0.5. Only negatives go unverified."""
    subjects = np.exp(rng.uniform(*np.log(SIZES[kind]), count)).round().astype(int)
    effects = sd * rng.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], count)
    sensitivity, specificity = expit(logit(accuracy) + effects).T
    prevalence = rng.uniform(0.15, 0.5, count)
    diseased = prevalence * np.array([sensitivity, 1 - sensitivity])
    healthy = (1 - prevalence) * np.array([1 - specificity, specificity])
    cells = [
        reference[0] * diseased + (1 - reference[1]) * healthy,
        (1 - reference[0]) * diseased + reference[1] * healthy,
    ]
    tp, fn, fp, tn = rng.multinomial(subjects, np.vstack(cells).T).T
    seen = rng.binomial([fn, tn], verified)
    return pd.DataFrame(
        {"tp": tp, "fp": fp, "fn": seen[0], "tn": seen[1], "unverified_negative": fn + tn - seen.sum(0)}
    )


def beside_wald(fit, tabulate) -> pd.DataFrame:
    """The default intervals, which are blank if the fit failed; and the textbook ones, blank on a boundary."""
    table, textbook = tabulate(interval="auto"), tabulate(interval="logit")
    textbook = textbook[["lower", "upper"]].where(textbook.interval != "profile").add_prefix("wald_")
    return table.assign(lower=table.lower.where([fit.converged] * len(table))).join(textbook)


def meta_analysis(count, kind, accuracy, sd, options, rng):
    fit = emdx.fit_meta(published(rng, count, kind, accuracy, sd, **options), reference=options.get("reference"))
    return beside_wald(fit, partial(fit.estimates, [*ACCURACY, "lr_positive"]))


def new_study(count, rng):
    """The truth of a prediction is a fresh draw, so its interval is moved by that, and the truth is then 0."""
    fit = emdx.fit_meta(published(rng, count, "large", (0.8, 0.9), 0.7))
    table = beside_wald(fit, fit.heterogeneity).set_index("measure")
    for name, middle in zip(ACCURACY, (0.8, 0.9), strict=True):
        table.loc[f"new_study_{name}", ["lower", "upper", "wald_lower", "wald_upper"]] -= expit(
            rng.normal(logit(middle), 0.7)
        )
    return table.reset_index()


def meta_regression(count, rng):
    fit = emdx.fit_meta(published(rng, count, "large", (0.8, 0.9), 0.7).assign(x=rng.random(count)), covariates="x")
    return fit.likelihood_ratio_tests().rename(columns={"equation": "measure"})


def meta_analyses() -> Iterator[Study]:
    settings = [
        (count, kind, accuracy, sd, {})
        for count in (5, 10, 30)
        for kind, accuracy, sd in (("large", (0.8, 0.9), 0.7), ("sparse", (0.9, 0.97), 0.8))
    ]
    settings += [
        (10, "large", (0.8, 0.9), 0.5, options) for options in ({"verified": 0.3}, {"reference": (0.85, 0.97)})
    ]
    for count, kind, accuracy, sd, options in settings:
        truth = dict(zip(ACCURACY, accuracy, strict=True)) | {"lr_positive": accuracy[0] / (1 - accuracy[1])}
        name = (
            f"{count} {kind} studies"
            + ", partly verified" * ("verified" in options)
            + ", imperfect reference" * ("reference" in options)
        )
        analyse = partial(meta_analysis, count, kind, accuracy, sd, options)
        yield Study("Meta-analysis", name, analyse, truth, 300, plentiful=(count, kind) == (30, "large"))
    truth = {"sd_logit_sensitivity": 0.7, "sd_logit_specificity": 0.7, "correlation": -0.5}
    truth |= {f"new_study_{name}": 0 for name in ACCURACY}
    for count in (5, 15):
        yield Study("Meta-analysis", f"heterogeneity of {count} large studies", partial(new_study, count), truth, 300)
    yield Study("Meta-regression", "10 large studies", partial(meta_regression, 10), None, 300)


STUDIES = [
    *tables(),
    *latent_models(),
    *measurements(),
    *more_continuous_tests(),
    *needless_options(),
    *raters(),
    *covariates(),
    *clusters(),
    *prevalences(),
    *scores(),
    *comparisons(),
    *herds(),
    *pools(),
    *meta_analyses(),
]
