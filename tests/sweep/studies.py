"""Simulated studies with a column for everything that an option could ask for."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import softmax

import emdx

from ..helpers import draw


def _results(rng, state, states, right):
    chances = np.where(np.eye(states)[state], np.reshape(right, (-1, 1)), np.reshape(1 - right, (-1, 1)) / (states - 1))
    return draw(rng, chances)


@cache
def wide(seed, states=2, subjects=320):
    """Tests a to d have a result for each state. The other tests are binary, but stored in awkward ways."""
    rng = np.random.default_rng([seed, states])
    age, site, herd = rng.integers(2, 9, subjects), rng.choice(["north", "south"], subjects), np.arange(subjects) % 8
    risk = 0.25 * (age - 5) + 0.9 * (site == "north") - 0.6
    state = draw(rng, softmax(np.outer(risk, np.linspace(0, 1, states)), axis=1))
    data = pd.DataFrame({test: _results(rng, state, states, 0.82) for test in "abcd"})
    first, second, third, fourth = (rng.random(subjects) < np.where(state > 0, 0.8, 0.15) for _ in range(4))
    od = np.exp(1.3 * state + 0.03 * age + 0.5 * rng.normal(size=subjects)).round(2)
    ct = (34 - 5 * state + 2 * rng.normal(size=subjects)).round(1)
    chance = 0.5 + 0.3 * (data.a > 0)
    return data.assign(
        binary=fourth * 1,
        word=np.where(first, rng.choice(["weak", "strong"], subjects), "clear"),
        eggs=second * rng.integers(1, 6, subjects),
        nines=np.where(rng.random(subjects) < 0.1, 9, third),
        od=od,
        titre=10 * 2 ** np.floor(2 * np.log2(od)),
        ct=np.where(ct > 36, "Undetermined", ct.astype(str)),
        grade=np.clip(rng.normal(1 + state).round(), 0, 3).astype(int),
        age=age,
        patchy=np.where(np.arange(subjects) % 40, rng.integers(2, size=subjects), np.nan),
        site=site,
        herd=herd,
        village=np.arange(subjects) % 40,
        district=np.minimum(np.arange(subjects) % 40 // 13, 3),
        lab=rng.choice(["x", "y"], subjects),
        n=rng.integers(1, 4, subjects),
        weight=rng.integers(1, 4, subjects),
        head=3,
        pool=2 + np.arange(subjects) % 3,
        reactors=1 * first + second + third,
        chance=chance,
        state=state,
        control=np.where(np.arange(subjects) % 7, np.nan, state),
        **{"healthy control": np.where((np.arange(subjects) % 3 == 0) & (state == 0), 0, np.nan)},
        disease=np.where(rng.random(subjects) < chance, state, np.nan),
    )


def in_long_form(data, tests, repeated):
    """With a second reading by test c of every third subject, if it is `repeated`."""
    rows = data.rename_axis("case").reset_index()
    long = rows.melt([*rows.columns.difference(tests)], tests, "test", "result")
    if repeated:
        again = long[(long.test == "c") & (long.case % 3 == 0)]
        long = pd.concat([long, again.assign(result=rows.state[again.case].to_numpy())], ignore_index=True)
    return emdx.Long(long, subject="case", test="test", result="result")


@cache
def ratings(seed, states=2, raters=21, subjects=700):
    """Five of the raters read each subject, and a tenth of the subjects have a truth."""
    rng, cases = np.random.default_rng([seed, states, raters]), wide(seed, states, subjects)
    case = np.arange(subjects).repeat(5)
    rater = rng.permuted(np.tile(np.arange(raters), (subjects, 1)), axis=1)[:, :5].ravel()
    rows = cases.loc[case, ["state", "age", "site", "village", "n", "weight"]].reset_index(drop=True)
    rows = rows.assign(case=case, rater=[f"r{number}" for number in rater], disease=rows.state.where(case % 10 == 0))
    rows["rating"] = _results(rng, rows.state.to_numpy(), states, rng.uniform(0.7, 0.85, raters)[rater])
    return emdx.Long(rows, subject="case", test="rater", result="rating")
