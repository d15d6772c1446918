"""A fit keeps its last few tables, and nobody can tell but by the time."""

import numpy as np
import pytest

import emdx
from emdx.inference import intervals


@pytest.fixture
def fit():
    return emdx.fit_latent(emdx.datasets.load("elisa"), ["od", "pcr"], continuous={"od": "lognormal"})


def test_a_second_summary_computes_no_interval_and_other_options_do(fit, monkeypatch):
    first, calls, infer = fit.summary(), [], intervals.infer
    monkeypatch.setattr(intervals, "infer", lambda *given: calls.append(given) or infer(*given))
    assert (fit.summary(), calls) == (first, [])
    assert fit.summary(level=0.9) != first
    assert calls


def test_changing_a_table_leaves_the_next_alone_and_its_warnings_come_again(fit):
    for _ in range(2):
        with pytest.warns(emdx.FitWarning, match="extrapolated"):
            table = fit.grey_zone(risks=(0.05, 1 - 1e-9))
        assert table.threshold.gt(0).all()
        assert len(table.attrs["warnings"]) == 1
        table.loc[:, "threshold"] = -np.inf
        table.attrs["warnings"].clear()
