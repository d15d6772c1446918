"""JSON Lines, as programs really write it."""

import json

import pandas as pd
import pytest

import emdx
from tests.helpers import assert_same, offered

CELLS = {(1, 1): 9, (1, 0): 2, (0, 1): 3, (0, 0): 8, (1, None): 20, (0, None): 10}
ROWS = [{"judge": judge, "human": human} for (judge, human), count in CELLS.items() for _ in range(count)]
WRITTEN = {
    "plain": "\n".join(map(json.dumps, ROWS)).encode(),
    "windows": ("\ufeff" + "\r\n\r\n".join(map(json.dumps, ROWS)) + "\r\n").encode(),
    "utf-16": "\n".join(map(json.dumps, ROWS)).encode("utf-16"),
    "array": json.dumps(ROWS, indent=2).encode(),
    "pandas": pd.DataFrame(ROWS).to_json(orient="records", lines=True).encode(),
    "absent keys": "\n".join(
        json.dumps({k: v for k, v in row.items() if v is not None}) for row in ROWS[::-1]
    ).encode(),
    "booleans": "\n".join(
        json.dumps({k: v if v is None else bool(v) for k, v in row.items()}) for row in ROWS
    ).encode(),
    "other keys": "\n".join(
        json.dumps({"text": "a, b\u2028c", "turns": [{"role": 1}], "id": 10**30, **row}, ensure_ascii=False)
        for row in ROWS
    ).encode(),
}


def fit(folder, content, judge="judge", **options):
    (folder / "runs").write_bytes(content)
    return emdx.fit_verification(folder / "runs", judge, truth="human", **options)


@pytest.mark.parametrize("form", WRITTEN)
def test_it_gives_the_result_of_a_frame(tmp_path, form):
    expected = emdx.fit_verification(pd.DataFrame(ROWS), "judge", truth="human")
    assert_same(fit(tmp_path, WRITTEN[form]).estimates(), expected.estimates())


def test_a_nested_key_is_named_with_a_dot(tmp_path):
    content = "\n".join(json.dumps({"scores": {"judge": row["judge"]}, "human": row["human"]}) for row in ROWS)
    assert fit(tmp_path, content.encode(), "scores.judge").to_dict()["verified"] == 22


@pytest.mark.parametrize(
    ("last_line", "words"),
    [
        ('{"judge": 1, "hum', "Line 53 of .* is not valid JSON"),
        ("[1, 0]", "Row 53 of .* is not an object"),
        ('{"judge": 1, "judge": 0}', "Row 53 of .* has the key 'judge' twice"),
        ('{"judge": ' + "[" * 100_000, "Line 53 of .* is not valid JSON"),
    ],
    ids=["cut short", "no object", "a key twice", "too deep"],
)
def test_a_bad_line_is_named(tmp_path, last_line, words):
    with pytest.raises(emdx.DataError, match=words):
        fit(tmp_path, WRITTEN["plain"] + b"\n" + last_line.encode())


def test_a_csv_file_whose_header_starts_with_a_brace_is_still_one(tmp_path):
    content = pd.DataFrame(ROWS).rename_axis("{id}").to_csv().encode()
    assert fit(tmp_path, content).to_dict()["subjects"] == 52


def test_pass_and_fail_need_levels_that_can_be_pasted(tmp_path):
    words = {0: "fail", 1: "pass", None: None}
    content = "\n".join(json.dumps({key: words[value] for key, value in row.items()}) for row in ROWS).encode()
    levels = {}
    for _ in range(2):
        with pytest.raises(emdx.DataError) as refusal:
            fit(tmp_path, content, levels=levels)
        levels |= offered(str(refusal.value).split("If it is 'fail'")[0])["levels"]
    assert_same(fit(tmp_path, content, levels=levels).estimates(), fit(tmp_path, WRITTEN["plain"]).estimates())
