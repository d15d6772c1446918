"""Pickles: those of the releases still open, and today's hold nothing that a later release must keep."""

import io
import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import emdx
from emdx import stored
from emdx.stored import kinds
from tests.released.record import numbers, study

RELEASED = Path(__file__).parents[1] / "released" / "unnumbered.xz"
RECORDED = {
    f"{file.stem}: {name}": recorded
    for file in sorted(RELEASED.parent.glob("*.xz"))
    for name, recorded in pickle.loads(lzma.decompress(file.read_bytes())).items()
}


def through_a_pickle(fit):
    """A copy, which is seen to need only NumPy and one function of ours."""

    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.partition(".")[0] in ("numpy", "builtins") or (module, name) == ("emdx.stored", "restore")
            return super().find_class(module, name)

    return Strict(io.BytesIO(pickle.dumps(fit))).load()


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDED)
def test_a_released_pickle_opens_and_can_be_stored_again(name):
    expected, content = RECORDED[name]
    fit = pickle.loads(content)
    copy = through_a_pickle(fit)
    assert type(copy) is type(fit)
    for opened in (fit, copy):
        np.testing.assert_allclose(numbers(opened), expected, atol=1e-7)
    options = {} if isinstance(fit, emdx.BayesFit) else {"interval": "logit"}
    assert copy.summary(**options) == fit.summary(**options)


def test_a_released_pickle_opens_first_thing_in_a_process(python):
    code = f"""
import lzma, pickle
recorded = pickle.loads(lzma.open({str(RELEASED)!r}).read())
print(type(pickle.loads(recorded["logits"][1])).__name__)
"""
    assert python(code) == "Fit"


@pytest.mark.parametrize(
    "index", [range(5, 165), pd.MultiIndex.from_product([["x", "y"], range(80)]), pd.date_range("2020", periods=160)]
)
def test_options_and_the_index_are_stored(index):
    data = study().set_axis(index).assign(a=lambda d: 7 * d.a, site=lambda d: d.site.where(d.herd > 0))
    reading = {"truth": "disease", "incomplete": "drop", "strata": "site", "missing": {"disease": [9]}}
    fits = [
        emdx.fit_verification(
            data, "a", positive={"a": ">0"}, covariates="cr(age, df=3, constraints='center')", **reading
        ),
        emdx.fit_roc(data, "grade", levels={"grade": [0, 1, [2, 3]]}, **reading),
    ]
    for fit in fits:
        copy = through_a_pickle(fit)
        pd.testing.assert_frame_equal(copy.predict(), fit.predict(), check_freq=False)
        pd.testing.assert_frame_equal(copy.predict(data), fit.predict(data))


def test_a_model_of_the_users_own():
    fit = emdx.fit_em(lambda p, x: -((x[:, None] - p["mean"]) ** 2) / 2, {"mean": 0.0}, np.array([1.0, 2.0, 6.0]))
    assert through_a_pickle(fit).params == pytest.approx({"mean": 3})


def test_a_later_format_is_refused(hepatic, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(stored, "FORMAT", stored.FORMAT + 1)
        content = pickle.dumps(hepatic)
    with pytest.raises(emdx.DataError, match="Upgrade emdx"):
        pickle.loads(content)


def test_every_kind_is_where_the_table_says():
    assert {name: kinds.class_of(name).__module__ for name in kinds.HOMES} == kinds.HOMES


def test_a_stored_formula_needs_none_of_formulaics_inner_classes(python):
    """They may be renamed in any release of formulaic."""
    code = f"""
import lzma, pickle, formulaic.materializers.base, formulaic.materializers.types as types
del formulaic.materializers.base.EncodedTermStructure, types.ScopedTerm, types.ScopedFactor, types.EvaluatedFactor
recorded = pickle.loads(lzma.open({str(RELEASED.with_name("format_3.xz"))!r}).read())
print(len(pickle.loads(recorded["interactions"][1]).coefficients()))
"""
    assert python(code) == "10"


def test_no_former_name_is_in_use_again():
    """It would be renamed on its way out of a pickle."""
    classes = [kinds.class_of(name) for name in kinds.HOMES]
    fields = {name for kind in classes for name in getattr(kind, "_fields", None) or kind.__dataclass_fields__}
    assert not kinds.RENAMED.keys() & (fields | kinds.HOMES.keys())
