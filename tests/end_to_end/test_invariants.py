"""What must be true of every fit, whatever its kind and options. Each new feature adds its options to `cases`.

This holds a fit to the same result however its data are stored. `make sweep` covers every pair of options.

`pytest tests/end_to_end/test_invariants.py --hypothesis-profile thorough` draws many more.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import emdx
from tests.helpers import FIGURES, expanded

TESTS = ["a", "b", "c", "d"]
WORDS = {0: "zero", 1: "alpha", 2: "mid", 3: "beta"}


def study(seed):
    """A table of counts, with four tests, a grade, a measurement, a covariate, two group columns and clusters."""
    rng, n = np.random.default_rng(seed), 500
    sex, site, x = rng.integers(2, size=n), rng.choice(["p", "q"], n), rng.integers(1, 6, n)
    state = rng.random(n) < expit(0.4 * (x - 3) - 1.2 * (sex == (site == "p")))
    data = pd.DataFrame({test: (rng.random(n) < np.where(state, 0.78, 0.2)) * 1 for test in TESTS})
    data = data.assign(
        sex=sex, site=site, x=x * 1.0, grade=np.clip(rng.normal(1 + state).round(), 0, 3), state=state * 1
    )
    data["od"] = np.exp(np.random.default_rng(seed + 1).normal(2.5 * state + 0.1 * x)).round(3)
    data["chance"] = 0.4 + 0.4 * data.a
    data["disease"] = data.state.where(rng.random(n) < data.chance)
    return data.assign(n=rng.integers(1, 4, n), herd=np.arange(n) % 40, w=1 + np.arange(n) % 7 / 3)


@dataclass(frozen=True)
class Case:
    fitter: Any
    columns: list[str]
    options: dict[str, Any]
    data: pd.DataFrame
    long: bool = False

    def __repr__(self):
        return f"{self.fitter.__name__}({self.columns}, {self.options})"

    def fit(self):
        data = self.data
        if self.long:
            rows = data.rename_axis("case").reset_index()
            rows = rows.melt([*rows.columns.difference(self.columns)], self.columns, "test", "result")
            data = emdx.Long(rows, subject="case", test="test", result="result")
        return self.fitter(data, self.columns, **self.options)

    def but(self, data=None, **options):
        return replace(self, data=self.data if data is None else data, options=self.options | options)

    @property
    def grouping(self):
        return "population" if self.fitter in (emdx.fit_latent, emdx.fit_bayes, emdx.fit_prevalence) else "strata"


def some(**choices):
    """Each argument is left out, or takes one of these values."""
    return st.fixed_dictionaries({}, optional={name: st.sampled_from(values) for name, values in choices.items()})


def merged(*parts):
    return st.tuples(*parts).map(lambda found: {name: value for part in found for name, value in part.items()})


GROUPS = [["sex", "site"], ["site"]]
FORMULAS = ["x", "bs(x, df=3)", "x + x:C(sex)", "center(x) + I(x > 3)"]
WEIGHTING = st.one_of(
    some(method=["fi", "msi", "naive"]),
    merged(
        st.sampled_from([{"method": "ipw"}, {"method": "dr"}]), some(propensity=["x"]) | some(probability=["chance"])
    ),
)
TRUTH = st.sampled_from([{"truth": "disease"}, {"truth": "disease"}, {"truth": "state"}])
KINDS = {
    "closed form": (
        emdx.fit_verification,
        [["a"], ["a", "b"]],
        merged(TRUTH, some(strata=GROUPS, cluster=["herd"]), some(ratio=[[1.2, 1.02]]) | some(partial=[True])),
    ),
    "covariates": (
        emdx.fit_verification,
        [["a"], ["a", "b"]],
        merged(
            TRUTH,
            WEIGHTING,
            some(strata=GROUPS, cluster=["herd"]),
            st.sampled_from(FORMULAS).map(lambda f: {"covariates": f}),
        ),
    ),
    "roc": (
        emdx.fit_roc,
        [["grade"], ["grade", "b"]],
        merged(
            TRUTH,
            some(strata=GROUPS, cluster=["herd"]),
            st.just({"method": "ml"}) | merged(WEIGHTING, some(covariates=FORMULAS)),
        ),
    ),
    "latent": (
        emdx.fit_latent,
        [TESTS],
        some(
            truth=["disease"],
            population=GROUPS,
            known=[{"d": (0.78, 0.8)}, {"d": (None, 0.8)}],
            validation=[{"c": {"sensitivity": (39, 50)}}],
            dependence=[[["a", "b"]], {"diseased": [["a", "b"], ["b", "c"]]}],
            cluster=["herd"],
        ),
    ),
    "latent regression": (
        emdx.fit_latent,
        [TESTS[:3]],
        merged(
            st.sampled_from([{"truth": "disease", "prevalence": formula} for formula in FORMULAS]),
            some(population=GROUPS, cluster=["herd"], variance=["sandwich"]),
            some(accuracy=["x"]) | some(selection=["a"]),
        ),
    ),
    "measurement": (
        emdx.fit_latent,
        [["a", "b", "od"]],
        merged(
            st.just({"continuous": {"od": "lognormal"}}),
            some(truth=["disease"], population=GROUPS, cluster=["herd"], known=[{"b": (None, 0.8)}]),
            some(prevalence=["x"]),
        ),
    ),
    "survey": (
        emdx.fit_verification,
        [["a"], ["a", "b"]],
        merged(
            TRUTH,
            st.sampled_from(
                [{"survey": emdx.Survey(weights="w")}, {"survey": emdx.Survey(weights="w", cluster="herd")}]
            ),
            some(covariates=["x"]),
        ),
    ),
    "prevalence": (
        emdx.fit_prevalence,
        [["a"]],
        merged(
            st.sampled_from([{"sensitivity": own, "specificity": (160, 200)} for own in (0.78, (39, 50))]),
            some(population=GROUPS, prevalence=["x"], cluster=["herd"]),
        ),
    ),
    "bayes": (
        emdx.fit_bayes,
        [["a", "b"]],
        merged(TRUTH, st.just({"draws": 100}), some(population=GROUPS, priors=[{"sensitivity:a": (8, 2)}])),
    ),
}


@st.composite
def cases(draw, kind):
    fitter, columns, options = KINDS[kind]
    return Case(fitter, draw(st.sampled_from(columns)), draw(options) | {"count": "n"}, study(draw(st.integers(0, 50))))


def outcome(call, *arguments, **options):
    """A result, or the kind of refusal. Any other exception fails the test."""
    try:
        return call(*arguments, **options)
    except emdx.EmdxError as error:
        return type(error)


def figures(case):
    """The numbers that must not change, and the fit."""
    if isinstance(fit := outcome(case.fit), type):
        return {"refusal": fit}, None
    interval = "auto" if isinstance(fit, emdx.BayesFit) else "logit"
    found = {"estimates": fit.estimates(interval=interval)[FIGURES], "loglik": fit.loglik}
    found["codes"] = sorted(warning.code for warning in fit.warnings if warning.code != "selective_drop")
    if isinstance(fit, emdx.RocFit):
        found["curve"] = fit.curve()[["sensitivity", "specificity"]]
    return found, fit


def assert_alike(first, second, tolerance=2e-6):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        for name in first:
            assert_alike(first[name], second[name], tolerance)
    elif isinstance(first, type | list) or isinstance(second, type):
        assert first == second
    else:
        np.testing.assert_allclose(np.asarray(first, float), np.asarray(second, float), atol=tolerance, rtol=0)


def with_empty_rows(data):
    """Rows with a count of 0, and values that no subject has."""
    odd = data[:3].assign(n=0, x=[99, np.nan, 2], grade=[1.5, 9, np.nan], site=["p", "moon", "q"], chance=0, herd=77)
    return pd.concat([odd.assign(a=[0, 1, np.nan]), data], ignore_index=True)


def relabelled(case):
    columns = [
        *(name for name in case.columns if name != "od"),
        *([case.options["truth"]] if "truth" in case.options else []),
    ]
    data = case.data.assign(**{name: case.data[name].map(WORDS) for name in columns})
    return case.but(data, levels={name: list(WORDS.values())[: 4 if name == "grade" else 2] for name in columns})


def rescaled(case):
    formulas = {
        name: text.replace("x > 3", "x > 30000") for name, text in case.options.items() if isinstance(text, str)
    }
    return case.but(case.data.assign(x=case.data.x * 1e4, grade=case.data.grade / 1e3 - 5), **formulas)


def pasted(case):
    groups = case.options.get(case.grouping, [])
    cell = case.data[groups].astype(str).agg("/".join, axis=1) if groups else ""
    return case.but(case.data.assign(cell=cell), **{case.grouping: "cell"} if groups else {})


def as_numbers(case):
    """Each test as a count or a Ct value; each score mirrored."""
    data, noise = case.data, np.arange(len(case.data)) % 7
    if case.fitter is emdx.fit_roc:
        return case.but(data.assign(grade=40 - data.grade), positive={"grade": "low"})
    return case.but(data.assign(a=data.a * (1 + noise)), positive={"a": ">0"})


def with_incomplete_rows(case):
    """More subjects, each with a blank in some column that the fit needs."""
    formulas = " ".join(str(case.options.get(name)) for name in ("covariates", "propensity", "prevalence", "accuracy"))
    needed = [*case.options.get(case.grouping, []), *["x"] * ("x" in formulas), *["grade"] * ("grade" in case.columns)]
    needed += ["herd"] * ("cluster" in case.options)
    # In a survey, each subject who is dropped still counts toward the design.
    needed *= "survey" not in case.options
    more = [case.data[place::100].assign(**{name: np.nan}) for place, name in enumerate(needed)]
    return case.but(pd.concat([case.data, *more], ignore_index=True), incomplete="drop")


CHANGES = {
    "numbers with positive=": as_numbers,
    "incomplete rows, dropped": with_incomplete_rows,
    "a row for each subject": lambda case: case.but(expanded(case.data), count=None),
    "shuffled rows": lambda case: case.but(case.data.sample(frac=1, random_state=0)),
    "rows with a count of 0": lambda case: case.but(with_empty_rows(case.data)),
    "long form": lambda case: replace(case, long=True),
    "other labels": relabelled,
    "other units": rescaled,
    "group columns pasted into one": pasted,
}


def questions(fit, case):
    first, second = case.columns[0], case.columns[-1]
    yield from (fit.summary, fit.to_dict, fit.bounds, fit.bias, fit.coefficients, fit.homogeneity, fit.best_rule)
    yield from (fit.roc, fit.goodness_of_fit, fit.patterns, lambda: fit.models, lambda: repr(fit))
    yield lambda: fit.compare(first, second, scale="ratio")
    yield lambda: fit.combine(case.columns, measures="youden")
    yield lambda: fit.estimates("prevalence", at={"x": 2, "sex": 1, "site": "p"})
    yield lambda: fit.estimates("ppv", prevalence=(5, 50))
    yield lambda: fit.predict(case.data[:2], prevalence=0.1)
    yield lambda: fit.predict(prior=(1, 1))
    yield lambda: fit.sensitivity_analysis([1, 1.1], "ppv")
    yield lambda: emdx.compare(fit, fit, measures="prevalence")
    yield lambda: emdx.compare_models(fit, fit)
    yield lambda: emdx.pool([fit, fit])
    yield lambda: emdx.Design.from_fit(fit)
    if isinstance(fit, emdx.RocFit):
        yield from (lambda: fit.partial_auc(0.3), lambda: fit.curve(smooth="beta"), lambda: fit.cutoff(replicates=20))


@pytest.mark.parametrize("kind", KINDS)
def test_what_must_always_be_true(kind):
    fitted = []

    @settings(max_examples=settings().max_examples // 8)
    @given(cases(kind))
    def check(case):
        fitted.append(holds(case))

    check()
    assert 2 * sum(fitted) > len(fitted), "most cases were refused, so little was checked"


def holds(case):
    """Check one case, and say whether it could be fitted."""
    expected, fit = figures(case)
    risks = fit and outcome(fit.predict, case.data)
    for name, change in CHANGES.items():
        changed = change(case)
        found, other = figures(changed)
        assert_alike({name: expected}, {name: found})
        if fit and name in ("numbers with positive=", "other labels", "other units", "group columns pasted into one"):
            assert_alike(risks, outcome(other.predict, changed.data))
    if isinstance(risks, pd.DataFrame):
        assert_alike(fit.predict(), risks)
        for row in (case.data.disease.isna().argmax(), case.data.x.argmax(), case.data.x.argmin()):
            assert_alike(fit.predict(case.data.iloc[[row]]), risks.iloc[[row]])
    for question in questions(fit, case) if fit else ():
        assert outcome(question) is not None
    return fit is not None
