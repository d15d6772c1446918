"""The cases in `cases/`, against values from an independent implementation. README.md gives their format."""

import json
from pathlib import Path

import pandas as pd
import pytest

import emdx

from ..helpers import codes

HERE = Path(__file__).parent
KEYS = ("measure", "test", "group", "state", "result", "equation", "term")


def cases():
    for file in sorted(HERE.glob("cases/*.json")):
        for case in json.loads(file.read_text(encoding="utf-8")):
            yield pytest.param(case, id=f"{file.stem}: {case['name']}")


def fitted(case):
    name, arguments = case["data"], dict(case["args"])
    data = pd.read_csv(HERE / "data" / name) if name.endswith(".csv") else emdx.datasets.load(name)
    if "where" in case:
        data = data.query(case["where"])
    if "long" in arguments:
        data = emdx.Long(data, **arguments.pop("long"))
    if "survey" in arguments:
        arguments["survey"] = emdx.Survey(**arguments["survey"])
    return getattr(emdx, case["call"])(data, **arguments)


def spelled(key):
    """JSON and pandas differ on 1, 1.0 and "1"."""
    return None if pd.isna(key) else str(key).removesuffix(".0")


def near(expected, tolerance):
    """Expected values have ten significant digits."""
    return pytest.approx(expected, abs=tolerance + 1e-9 * abs(expected), rel=0)


def check_row(table, expected, tolerance):
    keys = dict.fromkeys(["group", "state", "result"]) | {name: expected[name] for name in KEYS if name in expected}
    (row,) = (
        row for row in table.to_dict("records") if all(spelled(row.get(name)) == spelled(keys[name]) for name in keys)
    )
    if isinstance(tolerance, dict):
        tolerance = tolerance["of_std_error"] * expected["std_error"]
    for column in expected.keys() - KEYS:
        assert row[column] == near(expected[column], tolerance), f"{column} of {keys}"


@pytest.mark.parametrize("case", list(cases()))
def test_reference_case(case):
    if "raises" in case:
        with pytest.raises(getattr(emdx, case["raises"])):
            fitted(case)
        return
    fit = fitted(case)
    if "warns" in case:
        assert case["warns"] in codes(fit)
    for check in case.get("checks", []):
        if "at_least" in check:
            assert getattr(fit, check["attribute"]) >= check["at_least"]
        elif "attribute" in check:
            assert getattr(fit, check["attribute"]) == near(check["value"], check["tolerance"])
        else:
            table = getattr(fit, check["method"])(**check["args"])
            for expected in check["rows"]:
                check_row(table, expected, check["tolerance"])
