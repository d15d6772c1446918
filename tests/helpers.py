"""Tables to fit, and slow but plain reference computations that share no code with emdx."""

import ast
import html
import re
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import emdx

FIGURES = ["estimate", "std_error", "lower", "upper"]
KNOWN = {"reference": (0.95, 0.9)}
ARGUMENTS = (
    "levels|missing|positive|incomplete|count|footer|partial|method|interval|covariates|propensity|reference|"
    "censored|continuous|cutoff|dependence|family|tested|dilution|validation"
)
Z = 1.959963984540054


def table(counts, tests=("scan",), truth="disease", levels=2, states=2):
    """Counts in the order of results, then of healthy, diseased and unverified."""
    cells = product(*[range(levels)] * len(tests), [*range(states), None])
    return pd.DataFrame(cells, columns=[*tests, truth]).assign(n=np.ravel(counts))


def verified(counts, tests=("scan",), **options):
    return emdx.fit_verification(table(counts, tests), list(tests), truth="disease", count="n", **options)


def imperfect(counts=(115, 19, 536, 131, 166, 33), **options):
    data = table(counts, truth="reference")
    return emdx.fit_latent(data, ["scan", "reference"], count="n", **{"known": KNOWN} | options)


def expanded(data):
    return data.loc[data.index.repeat(data.n)].drop(columns="n").reset_index(drop=True)


def row(results, measure, **keys):
    keys = {"measure": measure, "group": None, "state": None, "result": None} | keys
    found = [r for r in results.to_dict("records") if all(r[name] == value for name, value in keys.items())]
    assert len(found) == 1, results
    return pd.Series(found[0])


def codes(fit):
    return [warning.code for warning in fit.warnings]


def offered(message):
    """The Python arguments that a message spells out, as a user would paste them."""
    found, rest = {}, str(message)
    while match := re.search(rf"(?<![\w'-])({ARGUMENTS})=(?=[-\w'\"{{[(])", rest):
        rest = rest[match.end() :]
        for end in (end.end() for end in re.finditer(r"[]})'\"]|\w\b(?!\.\d)", rest)):
            with suppress(SyntaxError, ValueError):
                found[match[1]], rest = ast.literal_eval(rest[:end]), rest[end:]
                break
    return found


def assert_same(first, second, tolerance=1e-9, columns=FIGURES):
    np.testing.assert_allclose(first[columns].astype(float), second[columns].astype(float), atol=tolerance, rtol=0)


def positive_counts(tests=1, most=300):
    return st.lists(st.integers(1, most), min_size=3 * 2**tests, max_size=3 * 2**tests)


@st.composite
def sparse_counts(draw, tests=1):
    """With empty cells, but somebody verified in every pattern."""
    cell = st.sampled_from([0, 0, 1, 2, 5, 20, 150])
    counts = np.reshape(draw(st.lists(cell, min_size=3 * 2**tests, max_size=3 * 2**tests)), (-1, 3))
    counts[:, 0] += counts[:, :2].sum(axis=1) == 0
    return counts


def draw(rng, chances):
    """One category for each row of probabilities."""
    return (rng.random((len(chances), 1)) > np.cumsum(chances, axis=1)[:, :-1]).sum(axis=1)


def latent_sample(n, prevalence, accuracy, seed=0):
    """Independent binary tests t0, t1, ... with these (Se, Sp), and the true state."""
    rng = np.random.default_rng(seed)
    state = (rng.random(n) < prevalence).astype(int)
    tests = {f"t{i}": (rng.random(n) < np.where(state, se, 1 - sp)).astype(int) for i, (se, sp) in enumerate(accuracy)}
    return pd.DataFrame(tests), state


def jacobian(function, point, step=1e-6):
    point = np.asarray(point, dtype=float)
    moves = step * np.eye(len(point))
    return np.array([(np.asarray(function(point + m)) - function(point - m)) / (2 * step) for m in moves]).T


def hessian_errors(loglik, point):
    """Standard errors from a finite-difference Hessian."""
    hessian = jacobian(lambda at: jacobian(loglik, at, 1e-4), point, 1e-4)
    return np.sqrt(np.diag(np.linalg.inv(-hessian)))


def cohort(n=1500, seed=0):
    """Four tests whose accuracy is constant, a risk that rises with age, and verification that follows both."""
    rng = np.random.default_rng(seed)
    age, site = rng.normal(55, 12, n), rng.choice(["east", "north", "south"], n)
    risk = 1 / (1 + np.exp(0.8 - 0.07 * (age - 55) - 0.5 * (site == "north")))
    data, state = latent_sample(n, risk, [(0.85, 0.8), (0.75, 0.9), (0.8, 0.85), (0.7, 0.9)], seed + 1)
    chance = 1 / (1 + np.exp(0.9 - 1.5 * data.t0 - 0.8 * data.t1 - 0.05 * (age - 55)))
    return data.assign(
        age=age, site=site, state=state, chance=chance, disease=np.where(rng.random(n) < chance, state, np.nan)
    )


def pcr_study(n=500, seed=0):
    """The arguments for a Ct beside two binary tests. No healthy subject amplifies, so all of them are censored."""
    rng = np.random.default_rng(seed)
    state = rng.random(n) < 0.3
    data = {"ct": [">40" if ct > 40 else f"{ct:.2f}" for ct in np.where(state, rng.normal(28, 4, n), 99)]}
    data |= {test: rng.random(n) < np.where(state, 0.75, 0.05) for test in "ab"}
    return {"data": data, "tests": ["ct", "a", "b"], "continuous": "ct", "positive": {"ct": "low"}}


def methods_text(fit, folder, **options):
    """The methods paragraph of a report, as a reader sees it."""
    page = fit.report(folder / "methods.html", **options).read_text()
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page.split("Methods</h2>")[1].split("<h")[0])).split())
