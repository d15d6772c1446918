import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import emdx


def read_as(values):
    return {value.label: value.read_as for value in emdx.preview({"x": values}).columns[0].labels}


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0, 1, None], {0: "negative", 1: "positive", "": "empty"}),
        ([1, 2], {1: None, 2: None}),
        ([0, 1, 9], {0: "negative", 1: "positive", 9: None}),
        (["-", "pos"], {"-": None, "pos": "positive"}),
        (
            ["No", "Sí", "equivocal", "NA"],
            {"No": "negative", "Sí": "positive", "equivocal": "indeterminate", "NA": "empty"},
        ),
    ],
)
def test_how_labels_are_read(values, expected):
    assert read_as(values) == expected


@given(
    st.lists(st.sampled_from(["0", "1", "2", "neg", "pos", "-", "+", "N", "Y", "no", "faint"]), min_size=2, unique=True)
)
def test_a_fit_reads_a_column_just_when_every_label_has_a_meaning(labels):
    meanings = read_as(labels)
    data = {"x": labels * 2, "truth": [0] * len(labels) + [1] * len(labels)}
    if None in meanings.values():
        with pytest.raises(emdx.DataError, match="Cannot read column"):
            emdx.fit_verification(data, "x", truth="truth")
        return
    found = emdx.fit_verification(data, "x", truth="truth").estimates("sensitivity").estimate.item()
    assert found == pytest.approx(np.mean([meaning == "positive" for meaning in meanings.values()]))


@pytest.mark.parametrize("rows", [50, 5000])
def test_a_column_of_numbers_lists_only_its_words(rows):
    (column,) = emdx.preview({"ct": [*np.linspace(10, 39, rows).astype(str), ">40", "Undetermined", ""]}).columns
    assert (column.numeric, column.complete) == (True, False)
    assert [value.label for value in column.labels] == ["", "Undetermined"]


def test_a_repeated_name_is_no_fault_until_it_is_used():
    found = emdx.preview(emdx.File("a.csv", content=b"A title\nx,x,n\npos,7,1\nneg,,2\n"), rows=1)
    assert (found.rows, list(found.head.columns), found.head.to_numpy().tolist()) == (
        2,
        ["x", "x", "n"],
        [["pos", "7", "1"]],
    )


def test_value_labels_are_shown():
    stored = io.BytesIO()
    pd.DataFrame({"x": [1, 2, 2]}).to_stata(stored, write_index=False, value_labels={"x": {1: "yes", 2: "no"}})
    found = emdx.preview(emdx.File("a.dta", content=stored.getvalue()))
    assert found.columns[0].labels == (("no", 2, "negative"), ("yes", 1, "positive"))
    assert found.head.x.tolist() == ["yes", "no", "no"]


@pytest.mark.parametrize("save", ["to_csv", "to_parquet", "to_excel"])
def test_a_file_in_memory_is_never_opened_by_its_name(save, tmp_path):
    (tmp_path / "study").write_text("scan,disease,n\n1,1,1\n0,0,1\n")
    stored = io.BytesIO()
    getattr(emdx.datasets.load("hepatic"), save)(stored, index=False)
    fit = emdx.fit_verification(
        emdx.File(tmp_path / "study", content=stored.getvalue()), "scan", truth="disease", count="n"
    )
    assert fit.to_dict()["subjects"] == 650
    assert "content" not in fit.to_html().partition("To reproduce")[2]
