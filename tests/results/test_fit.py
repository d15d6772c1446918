"""What every Fit promises, and what fitting must leave alone."""

import dataclasses
import io
import json
import pickle
import sys
import threading
from functools import partial

import jax
import pytest

import emdx
from emdx.core import progress
from tests.helpers import imperfect, table


@pytest.fixture(params=["hepatic", "alzheimer", "communities"])
def fit(request):
    return request.getfixturevalue(request.param)


def test_a_fit_is_frozen_and_pickles_without_jax_arrays(fit):
    class Watchful(pickle.Pickler):
        def persistent_id(self, part):
            assert not isinstance(part, jax.Array)

    stored = io.BytesIO()
    expected = fit.to_dict("sensitivity")
    Watchful(stored).dump(fit)
    assert pickle.loads(stored.getvalue()).to_dict("sensitivity") == expected
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.loglik = 0


def test_to_dict_is_strict_json(fit):
    found = fit.to_dict(interval="wald")
    assert json.loads(json.dumps(found, allow_nan=False)) == found
    assert list(found["estimates"][0]) == [
        "measure",
        "test",
        "group",
        "state",
        "result",
        "estimate",
        "std_error",
        "lower",
        "upper",
        "interval",
    ]


def test_the_summary_says_who_was_counted_and_what_was_assumed(hepatic):
    words = " ".join(hepatic.summary().split())
    for expected in (
        "650 subjects, 344 verified",
        "negative 221 81",
        "missing at random",
        "Sensitivity 0.836 0.024 0.786 to 0.882 0.895",
    ):
        assert expected in words


def test_users_text_stays_text_and_within_eighty_columns():
    name = "<script>[red]\x1b[31m" + "very_long_" * 12
    fit = emdx.fit_verification(table([20, 0, 9, 4, 11, 5], [name]), name, truth="disease", count="n")
    summary = fit.summary(["relative_gain_positive", "dor"])
    assert max(map(len, summary.splitlines())) <= 80
    assert "[red]" in summary
    assert "\x1b" not in summary
    assert "<script>" not in fit._repr_html_()
    assert "&lt;script&gt;" in fit._repr_html_()


def test_jaxs_global_precision_is_untouched():
    imperfect().estimates()
    assert jax.numpy.zeros(1).dtype == "float32"


def test_a_second_table_of_the_same_shape_compiles_nothing(caplog):
    def compiled(counts, known):
        caplog.clear()
        with jax.log_compiles():
            imperfect(counts, known={"reference": known}, control=emdx.Control(starts=7, backend="jax")).estimates()
        return [record for record in caplog.records if "Compiling" in record.getMessage()]

    assert compiled([115, 19, 536, 131, 166, 33], (0.95, 0.9))
    assert not compiled([30, 0, 200, 25, 40, 7], (0.9, 0.97))


def test_a_closed_form_loads_neither_jax_nor_statsmodels(python):
    code = """
import sys, emdx
emdx.fit_verification(emdx.datasets.load("hepatic"), "scan", truth="disease", count="n").summary()
print({"jax", "statsmodels", "matplotlib"} & set(sys.modules))
"""
    assert python(code) == "set()"


@pytest.mark.parametrize(("terminal", "enabled"), [(True, True), (False, True), (True, False)])
def test_progress_shows_only_in_a_terminal(monkeypatch, terminal, enabled):
    written = threading.Event()

    class Screen(io.StringIO):
        def isatty(self):
            return terminal

        def write(self, text):
            if "Working" in text:
                written.set()
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", Screen())
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    with progress.progress("Working", enabled) as report:
        report(0.5)
        written.wait(20 if terminal and enabled else 0.2)
    assert written.is_set() == (terminal and enabled)


def test_every_public_name_has_a_docstring_with_an_example():
    members = [getattr(emdx.Fit, name) for name in vars(emdx.Fit) if name[0] != "_"]
    for thing in [*(getattr(emdx, name) for name in emdx.__all__), *(m for m in members if callable(m))]:
        assert ">>>" in thing.__doc__, thing


@pytest.mark.slow
def test_each_kind_of_fit_names_itself_and_refuses_in_its_own_terms():
    data, columns = emdx.datasets.load("hepatic"), {"truth": "disease", "count": "n"}
    scored, sampled = emdx.fit_roc(data, "scan", **columns), emdx.fit_bayes(data, "scan", draws=20, **columns)
    assert repr(scored).startswith("<emdx.RocFit: dr; 1 score, 650 subjects")
    assert repr(sampled).startswith("<emdx.BayesFit: Bayesian")
    for fit, kind in ((scored, "a fit of scores"), (sampled, "a Bayesian fit")):
        for question in (partial(fit.sensitivity_analysis, [1, 2]), partial(fit.estimates, at={"age": 1})):
            with pytest.raises(emdx.DataError, match=f"and this is {kind}"):
                question()
