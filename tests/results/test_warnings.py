"""The warnings that no other test reaches by their code, and a check that the docs list them all."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import emdx
from emdx.inference.likelihood_ratio import profile
from emdx.models.parts import random_effect
from tests.helpers import assert_same, codes, cohort, row, verified

ROOT = Path(__file__).parents[2]


def table_codes(table):
    return [warning["code"] for warning in table.attrs["warnings"]]


def test_undefined():
    found = verified([5, 0, 0, 5, 0, 0]).estimates()
    assert (table_codes(found), np.isnan(row(found, "sensitivity").estimate)) == (["undefined"], True)


def test_no_interval():
    stopped = emdx.Control(max_iterations=3)
    found = emdx.fit_latent(cohort(), ["t0", "t1", "t2"], control=stopped).estimates("prevalence")
    assert (table_codes(found), np.isnan(found.lower[0])) == (["no_interval"], True)


def test_profile_failed(hepatic, monkeypatch):
    monkeypatch.setattr(profile, "_ROUNDS", 1)
    asked, default = (hepatic.estimates("sensitivity", interval=interval) for interval in ("profile", "auto"))
    assert table_codes(asked) == table_codes(default) == ["profile_failed"]
    assert asked[["lower", "upper"]].isna().any(axis=None)
    assert_same(default, asked.fillna({"lower": 0, "upper": 1}))


def test_bootstrap_failures():
    found = verified([1, 1, 200, 30, 40, 5]).estimates("sensitivity", interval="bootstrap")
    assert table_codes(found) == ["bootstrap_failures"]
    # A resample fails when it holds neither of the two verified negatives.
    assert found.failed[0] / 2000 == pytest.approx(np.exp(-2), abs=0.025)


def test_out_of_range_extreme_weights_and_not_monotone():
    """One healthy subject, whom the model thinks diseased, stands for fifty, and so weighs far below 0 as diseased."""
    cells = [(0, 0, 0, 30), (0, 0, 1, 1), (1, 0, 0, 10), (1, 0, 1, 10), (1, 1, 0, 2), (1, 1, 1, 30), (0, 1, 1, 3)]
    data = pd.DataFrame(cells, columns=["scan", "x", "disease", "n"]).assign(p=1.0)
    data = pd.concat([data, pd.DataFrame({"scan": 0, "x": 1, "disease": [0, None], "n": [1, 5], "p": 0.02})])
    options = {"truth": "disease", "count": "n", "covariates": "x", "method": "dr", "probability": "p"}
    fit = emdx.fit_verification(data, "scan", **options)
    assert codes(fit) == ["extreme_weights", "out_of_range"]
    assert row(fit.estimates(), "sensitivity").estimate == 1
    assert table_codes(emdx.fit_roc(data, "scan", **options).curve()) == ["not_monotone"]


def test_quadrature(monkeypatch):
    monkeypatch.setattr(random_effect, "_MOST_NODES", 41)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(2 * (rng.random((500, 1)) < 0.4) + rng.normal(size=(500, 1)), 1, (500, 4)) > 1)
    fit = emdx.fit_latent(data, list(data), dependence="random", control=emdx.Control(starts=2))
    assert "quadrature" in codes(fit)


def test_every_code_is_documented_and_tested():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "emdx").rglob("*.py"))
    issued = set(re.findall(r'FitWarning\(\s*"(\w+)"', source))
    page, anchor = re.search(r"(\S+)#(\w+)", str(emdx.FitWarning("sparse", ""))).groups()
    entries = dict(re.findall(r"^### `(\w+)`\n(.*?)(?=^#|\Z)", (ROOT / page).read_text(encoding="utf-8"), re.M | re.S))
    assert (anchor, issued) == ("sparse", set(entries))
    assert [code for code, entry in entries.items() if "**What to do.**" not in entry] == []
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert {code for code in issued if f'"{code}"' not in tests} == set()
