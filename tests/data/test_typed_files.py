"""What Parquet, Arrow, polars, Stata and SPSS say about their columns."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import emdx
from tests.helpers import assert_same, cohort

DATA = cohort(400)[["t0", "disease", "age", "site"]].assign(age=lambda data: data.age.round())
ORDER = ["south", "east", "north"]
CODES = DATA.site.map(dict(zip(ORDER, [1, 2, 3], strict=True))).astype("int8")


def fit(data, **options):
    return emdx.fit_verification(data, "t0", truth="disease", **options)


def site_terms(data, formula="site"):
    return [term for term in fit(data, covariates=formula).coefficients().term.unique() if "site" in term]


@pytest.fixture
def folder(tmp_path):
    DATA[:150].to_parquet(tmp_path / "first.parquet")
    DATA[150:].assign(extra=1).to_parquet(tmp_path / "second")
    return tmp_path


def test_a_folder_is_all_its_files(folder):
    for marker in ("_SUCCESS", ".first.parquet.crc", ".DS_Store"):
        (folder / marker).write_text("")
    assert fit(folder).loglik == fit(DATA).loglik
    assert "Read 2 Parquet files" in " ".join(fit(folder).summary().split())
    with pytest.raises(emdx.DataError, match=r"'first\.parquet' has no column 'extra'"):
        fit(folder, strata="extra")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("_late.parquet", "holds '_late.parquet'"),
        (".old/part.parquet", "holds '.old/part.parquet'"),
        ("more.csv", "holds 'more.csv', which cannot be read as Parquet"),
        ("_delta_log/0.json", "Delta format"),
        ("metadata/v1.metadata.json", "Iceberg format"),
    ],
)
def test_no_file_of_a_folder_is_passed_over(folder, name, message):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(DATA.to_parquet() if name.endswith("parquet") else b"a,b")
    with pytest.raises(emdx.DataError, match=message):
        fit(folder)


def test_the_data_folder_of_an_iceberg_table_is_refused(tmp_path):
    for name in ("data/part.parquet", "metadata/v1.metadata.json"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_bytes(DATA.to_parquet())
    with pytest.raises(emdx.DataError, match="Iceberg"):
        fit(tmp_path / "data")


@pytest.mark.parametrize("by", [["site"], ["disease", "t0"]])
@pytest.mark.parametrize("writer", ["polars", "arrow"])
def test_partitioned_folders(tmp_path, writer, by):
    data = pl.from_pandas(DATA.assign(site=DATA.site + " ward/é"))
    if writer == "polars":
        data.write_parquet(tmp_path, partition_by=by)
    else:
        parquet.write_to_dataset(pa.table(data.to_pandas()), tmp_path, partition_cols=by)
    pd.testing.assert_frame_equal(fit(tmp_path, strata="site").bias(), fit(data, strata="site").bias())


def test_files_may_store_a_column_differently(tmp_path):
    unverified = DATA.disease.isna()
    DATA[unverified].assign(disease=None).to_parquet(tmp_path / "a.parquet")
    DATA[~unverified].astype({"disease": "int8", "t0": float, "site": "category"}).to_parquet(tmp_path / "b.parquet")
    assert fit(tmp_path, strata="site").loglik == pytest.approx(fit(DATA, strata="site").loglik)


def test_declared_categories_keep_their_order(tmp_path):
    graded = DATA.assign(site=pd.Categorical(DATA.site, ORDER))
    enum = pl.from_pandas(DATA).with_columns(pl.col("site").cast(pl.Enum(ORDER)))
    graded.to_parquet(tmp_path / "pandas", row_group_size=7)
    enum.write_parquet(tmp_path / "polars")
    for data in (graded, pa.table(graded), enum, enum.to_dict(), tmp_path / "pandas", tmp_path / "polars"):
        assert site_terms(data) == ["site[T.east]", "site[T.north]"]
    numbered = DATA.assign(site=pd.Categorical(CODES))
    numbered.to_parquet(tmp_path / "numbers")
    assert site_terms(pa.table(numbered)) == site_terms(tmp_path / "numbers") == ["site[T.2]", "site[T.3]"]
    unordered = pl.from_pandas(DATA).sort("site", descending=True).with_columns(pl.col("site").cast(pl.Categorical))
    assert site_terms(unordered) == site_terms(DATA)


@pytest.mark.parametrize("written", [None, "%Y-%m-%d", "%d/%m/%Y", "%d%b%Y", "%Y-%m-%d %H:%M"])
def test_dates_are_categories_only_when_asked(written):
    days = [datetime.date(2020, month, 1) for month in CODES]
    data = DATA.assign(site=[day.strftime(written) for day in days] if written else days)
    with pytest.raises(emdx.DataError, match="'site' holds dates"):
        site_terms(data)
    assert len(site_terms(data, "C(site)")) == 2


def test_titres_are_not_times():
    assert len(site_terms(DATA.assign(site=[f"1:{10 * code}" for code in CODES]))) == 2


def test_a_column_that_is_not_used_causes_no_error(tmp_path):
    wide = pl.from_pandas(DATA).with_columns(pl.lit(1, pl.Int128).alias("id"))
    wide.write_parquet(tmp_path / "wide")
    DATA.assign(note=["x" * 140_000, *[""] * 399]).to_csv(tmp_path / "long")
    odd = DATA.to_dict("list") | {"image": np.zeros((400, 2))}
    for data in (wide, tmp_path / "wide", tmp_path / "long", odd):
        assert fit(data).loglik == fit(DATA).loglik


@pytest.fixture(params=["stata", "spss"])
def labelled(request, tmp_path):
    def save(data, **labels):
        if request.param == "stata":
            data.to_stata(tmp_path / "study", write_index=False, value_labels=labels)
        else:
            pyreadstat.write_sav(data, tmp_path / "study", variable_value_labels=labels)
        return tmp_path / "study"

    return save


def test_levels_and_missing_take_codes_or_labels(labelled):
    data = DATA.assign(t0=2 - DATA.t0, disease=DATA.disease.fillna(pd.Series(8 + DATA.index % 2)))
    path = labelled(data, t0={1: "hot", 2: "cold"}, disease={0: "no", 1: "yes", 8: "lost", 9: "lost"})
    for levels, missing in (([2, 1], [8, 9]), (["cold", "hot"], ["lost"]), (["cold", 1], [8, "lost"])):
        found = fit(path, levels={"t0": levels}, missing={"disease": missing})
        assert found.loglik == fit(DATA).loglik
        assert np.allclose(found.predict(path), fit(DATA).predict())


def test_a_code_is_not_taken_for_the_result_that_its_label_denies(labelled):
    found = fit(labelled(DATA.assign(t0=DATA.t0 + 1), t0={1: "negative", 2: "positive"}))
    with pytest.raises(emdx.DataError, match="holds 1"):
        found.predict({"t0": [1]})


def test_a_partly_labelled_number_is_a_number(labelled):
    capped = DATA.assign(age=DATA.age.clip(upper=65))
    found = fit(labelled(capped, age={65: "65 or older"}), covariates="age")
    assert_same(found.coefficients(), fit(capped, covariates="age").coefficients())
    assert "65 is '65 or older'" in " ".join(found.summary().split())
    with pytest.raises(emdx.DataError, match=r"65 is labelled 'Refused'.*missing=\{'age': \[65\]\}"):
        fit(labelled(capped, age={65: "Refused"}), covariates="age")


def test_a_fully_labelled_covariate_is_categories_in_the_order_of_its_codes(labelled):
    path = labelled(DATA.assign(site=CODES), site=dict(enumerate(ORDER, 1)))
    assert site_terms(path) == ["site[T.east]", "site[T.north]"]


@pytest.mark.parametrize(
    ("labels", "numbers"), [({1: "none", 3: "severe"}, [1, 2, 3]), ({1: "10", 2: "160", 3: "20"}, [10, 160, 20])]
)
def test_a_score_is_its_codes_unless_its_labels_are_numbers(labelled, labels, numbers):
    data = DATA.assign(site=CODES)
    curves = [
        emdx.fit_roc(source, "site", truth="disease", method="ml").curve()
        for source in (labelled(data, site=labels), data.assign(site=np.take(numbers, CODES - 1)))
    ]
    pd.testing.assert_frame_equal(*curves)


def test_a_labelled_code_is_not_cut_as_a_number(labelled):
    data, rule = DATA.assign(t0=np.where(DATA.t0, np.where(DATA.age > 55, 99, 20), 40)), {"t0": "<=35"}
    assert fit(labelled(data, t0={99: "Positive"}), positive=rule).loglik == fit(DATA).loglik
    with pytest.raises(emdx.DataError, match="holds 'Haemolysed'"):
        fit(labelled(data, t0={99: "Haemolysed"}), positive=rule)
