"""Every method of a fit, with each of its options, and what any answer must satisfy."""

import inspect
import json
import pickle
import tempfile
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import emdx
from emdx.results.presentation.pictures import KINDS

COVARIATES = {"age": 5, "site": "north", "patchy": 1, "lab": "x", "herd": 2}
CUTOFFS = {"od": 2.5, "ct": 31.5, "titre": 40}


@dataclass
class Case:
    """A fit, the arguments that made it, and its data."""

    fit: Any
    call: dict[str, Any]
    data: Any

    @cached_property
    def tests(self):
        return self.call.get("tests") or (["r0", "r1"] if "raters" in self.call else [self.call["test"]])

    @property
    def quick(self):
        """The options for the quickest intervals."""
        return {} if isinstance(self.fit, emdx.BayesFit) else {"interval": "logit"}

    @property
    def cutoff(self):
        return {name: CUTOFFS[name] for name in self.call.get("continuous", {})} or None

    @property
    def at(self):
        formulas = " ".join(
            str(self.call.get(name)) for name in ("prevalence", "accuracy", "covariates", "population", "strata")
        )
        return {name: value for name, value in COVARIATES.items() if name in formulas} or {"age": 5}

    @property
    def options(self):
        """Each option of `estimates`, by its name."""
        return {
            "measures": {"measures": "kappa", "cutoff": self.cutoff},
            "level": {"level": 0.8},
            "interval": {"interval": "wald"},
            "losses": {"measures": "kappa", "cutoff": self.cutoff, "losses": (3, 1)},
            "at": {"at": self.at},
            "prevalence": {"prevalence": 0.15},
            "surveyed prevalence": {"prevalence": (6, 40)},
            "replicates": {"interval": "bootstrap", "replicates": 20},
            "seed": {"interval": "bootstrap", "replicates": 20, "seed": 4},
            "cutoff": {"cutoff": self.cutoff or CUTOFFS},
            "typical": {"typical": True},
            "standard": {"standard": {"north": 1, "south": 3}},
        }

    def scored(self):
        if isinstance(self.fit, emdx.RocFit):
            return self.fit
        at = self.at if "accuracy" in self.call else None
        return self.fit.score(next(iter(self.call.get("continuous", {})), None), at=at)


def _report(case):
    with tempfile.TemporaryDirectory() as folder:
        return case.fit.report(Path(folder) / "report.html", **case.quick).read_text()


def _pickled(case):
    before, after = (fit.estimates(**case.quick) for fit in (case.fit, pickle.loads(pickle.dumps(case.fit))))
    pd.testing.assert_frame_equal(before, after)
    return after


def _likelihood(case):
    likelihood = case.fit.likelihood()
    assert len(likelihood.names) == len(likelihood.params)
    return likelihood.params


def _plot(kind):
    def ask(case):
        options = {} if kind in ("flow", "convergence", "residuals", "priors", "trace", "profile") else case.quick
        measures = {"measures": "prevalence"} if kind == "profile" else {}
        return case.fit.plot(kind, ax=Figure().subplots(), **options, **measures)

    return ask


QUESTIONS = {
    "estimates": lambda case: case.fit.estimates("prevalence"),
    "summary": lambda case: case.fit.summary(**case.quick),
    "to_dict": lambda case: json.dumps(case.fit.to_dict(cutoff=case.cutoff, **case.quick), allow_nan=False),
    "compare": lambda case: case.fit.compare(
        case.tests[0], case.tests[-1], cutoff=case.cutoff, scale="ratio", **case.quick
    ),
    "compare: groups": lambda case: case.fit.compare(groups=("north", "south"), **case.quick),
    "homogeneity": lambda case: case.fit.homogeneity(cutoff=case.cutoff),
    "combine": lambda case: case.fit.combine(case.tests[-2:], measures="youden", cutoff=case.cutoff, **case.quick),
    "bounds": lambda case: case.fit.bounds(),
    "bias": lambda case: case.fit.bias(cutoff=case.cutoff),
    "sensitivity_analysis": lambda case: case.fit.sensitivity_analysis([1, 1.1], "ppv", **case.quick),
    "coefficients": lambda case: case.fit.coefficients(),
    "heterogeneity": lambda case: case.fit.heterogeneity(),
    "models": lambda case: case.fit.models,
    "aic": lambda case: case.fit.aic,
    "bic": lambda case: case.fit.bic,
    "likelihood": _likelihood,
    "predict": lambda case: case.fit.predict(),
    "predict: new data": lambda case: case.fit.predict(case.data),
    "predict: prevalence": lambda case: case.fit.predict(case.data, prevalence=0.1),
    "predict: prior": lambda case: case.fit.predict(prior=(1, 1)),
    "best_rule": lambda case: case.fit.best_rule((3, 1)),
    "roc": lambda case: case.fit.roc(folds=2),
    "goodness_of_fit": lambda case: case.fit.goodness_of_fit(),
    "patterns": lambda case: case.fit.patterns(),
    "residual_correlations": lambda case: case.fit.residual_correlations(),
    "grey_zone": lambda case: case.fit.grey_zone(at=case.at if "accuracy" in case.call else None),
    "score": lambda case: case.scored().estimates(**case.quick),
    "curve": lambda case: case.scored().curve(),
    "partial_auc": lambda case: case.scored().partial_auc(0.3, **case.quick),
    "cutoff": lambda case: case.scored().cutoff(replicates=20),
    "cutoff: sd": lambda case: case.scored().cutoff(sd=2, replicates=20),
    "repr": lambda case: repr(case.fit),
    "pickle": _pickled,
    "emdx.compare": lambda case: emdx.compare(case.fit, case.fit, measures="prevalence", **case.quick),
    "emdx.compare_models": lambda case: emdx.compare_models(case.fit, case.fit),
    "emdx.pool": lambda case: emdx.pool([case.fit, case.fit], "prevalence"),
    "emdx.Design.from_fit": lambda case: emdx.Design.from_fit(case.fit),
    "diagnostics": lambda case: case.fit.diagnostics(),
    "to_arviz": lambda case: case.fit.to_arviz(),
}
SLOW_QUESTIONS = {
    "report": _report,
    "to_html": lambda case: case.fit.to_html(**case.quick),
    "to_xlsx": lambda case: case.fit.to_xlsx(**case.quick),
    "prior_sensitivity": lambda case: case.fit.prior_sensitivity("prevalence"),
    **{f"plot: {kind}": _plot(kind) for kind in KINDS},
}
_ONLY_BAYESIAN = set(dir(emdx.BayesFit)) - set(dir(emdx.Fit))


def suitable(questions, fit):
    """The names of those that this class of fit has."""
    return [name for name in questions if name not in _ONLY_BAYESIAN or isinstance(fit, emdx.BayesFit)]


def pairs_of_options(case):
    """The keywords for `estimates` of every two of its options that do not contradict each other."""
    options = case.options
    if not case.call.keys() & {"population", "strata"}:
        # A fit with no groups refuses it alone, so its pairs would try nothing more.
        del options["standard"]
    for (first, ours), (second, theirs) in combinations(options.items(), 2):
        if all(theirs[name] == value for name, value in ours.items() if name in theirs):
            yield f"{first} + {second}", case.quick | ours | theirs


def checked(answer, fit):
    """The answer, if it is sound: a blank has a warning, an interval holds its estimate, and risks add up to 1."""
    assert answer is not None
    if not isinstance(answer, pd.DataFrame):
        return answer
    assert len(answer), "the table is empty"
    if {"estimate", "lower", "upper"} <= set(answer):
        estimate, lower, upper = answer[["estimate", "lower", "upper"]].to_numpy(float).T
        blank = np.isnan([estimate, lower, upper]).any(axis=0) & answer.get("possible", True)
        assert not blank.any() or fit.warnings or answer.attrs.get("warnings"), "a number is blank, with no warning"
        # Percentiles of a bootstrap need not hold the estimate.
        judged = ~blank & (answer.get("interval", "") != "bootstrap")
        assert not (judged & ((estimate < lower - 1e-9) | (upper + 1e-9 < estimate))).any(), "an estimate is outside"
    elif all(isinstance(name, int) for name in answer):
        assert np.allclose(answer.dropna().sum(axis=1), 1), "the risks do not add up to 1"
    return answer


def unasked():
    """Each public method or property of a fit, and each option of `estimates`, that no question asks for."""
    asked = {name.partition(":")[0] for name in QUESTIONS | SLOW_QUESTIONS}
    for kind in (emdx.Fit, emdx.RocFit, emdx.BayesFit):
        members = inspect.getmembers(kind, lambda member: inspect.isfunction(member) or isinstance(member, property))
        yield from (f"{kind.__name__}.{name}" for name, _ in members if name[0] != "_" and name not in asked)
    options = Case(None, {}, None).options
    yield from (
        f"estimates({name}=)" for name in [*inspect.signature(emdx.Fit.estimates).parameters][1:] if name not in options
    )
