"""The search along a profile, where the likelihood has several branches or is flat to the end of the range."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import emdx
from tests.helpers import row


def warned(table):
    return [warning["code"] for warning in table.attrs["warnings"]]


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_it_does_not_stall_where_it_lands_on_another_branch(seed):
    rng = np.random.default_rng(seed)
    diseased = rng.random(100) < 0.4
    sensitivity, specificity = np.transpose([(0.85, 0.9), (0.85, 0.9), (0.8, 0.95), (0.9, 0.85), (0.85, 0.9)])
    probits = ndtri(np.where(diseased[:, None], sensitivity, 1 - specificity)) * np.hypot(1, 0.7)
    # Skipped, so that these are studies in which a search without the change of branch does stall.
    rng.random(probits.shape)
    data = pd.DataFrame(1 * (rng.standard_normal(probits.shape) < probits + 0.7 * rng.standard_normal((100, 1))))
    table = emdx.fit_latent(data, list(data), dependence="random").estimates(["prevalence", "specificity"])
    assert "profile_failed" not in warned(table)
    assert (table.interval == "profile").all()


def test_a_flat_profile_reaches_the_ends_of_the_range_with_no_warning_of_a_stall():
    rng = np.random.default_rng(1)
    diseased = rng.random(30_000) < 0.15
    cycles = np.where(diseased, rng.normal(28, 5, 30_000), rng.normal(50, 3, 30_000))
    antigen = 1 * (rng.random(30_000) < np.where(diseased, 0.7, 0.02))
    data = {"ct": np.where(cycles > 40, ">40", cycles.round(2).astype(str)), "antigen": antigen}
    table = emdx.fit_latent(data, list(data), continuous="ct", positive={"ct": "low"}).estimates(["sd", "prevalence"])
    # The healthy give almost no values, so any spread fits them about as well.
    assert tuple(table.query("state == 0").iloc[0][["lower", "upper"]]) == (0, np.inf)
    assert "profile_failed" not in warned(table)
    assert row(table, "prevalence").estimate == pytest.approx(diseased.mean(), abs=0.002)
