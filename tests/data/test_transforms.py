"""Each transform that a formula may use, against the same columns computed here."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.interpolate import BSpline, CubicSpline
from scipy.special import expit

import emdx

rng = np.random.default_rng(0)
x, z, g = rng.uniform(0.2, 1.5, 800), rng.uniform(1, 3, 800), rng.integers(4, size=800)
state = rng.random(800) < expit(x - 1 + 0.3 * g)
DATA = pd.DataFrame({"x": x, "z": z, "g": np.array(list("abcd"))[g], "d": state * 1})
DATA = DATA.assign(t=(rng.random(800) < np.where(state, 0.9, 0.1)) * 1, **{"IgG+": x, "IgG-": z, "IgG_": z})
KNOTS = np.quantile(np.unique(x), np.linspace(0, 1, 4))
POWERS = np.linalg.qr(np.vander(x, 3, increasing=True))

COLUMNS = {
    "log(x)": np.log(x),
    "log2(x)": np.log(x) / np.log(2),
    "log10(x)": np.log(x) / np.log(10),
    "exp(x)": np.e**x,
    "exp2(x)": 2**x,
    "exp10(x)": 10**x,
    "abs(x - 1)": np.abs(x - 1),
    "I(x**2)": x * x,
    "I(1 * (x > 1) + 1 * (z > 2))": np.count_nonzero([x > 1, z > 2], axis=0),
    "Q('IgG+')": x,
    "center(x)": x - x.mean(),
    "scale(x)": (x - x.mean()) / x.std(ddof=1),
    "scale(`IgG+`)": (x - x.mean()) / x.std(ddof=1),
    "standardize(x)": (x - x.mean()) / x.std(),
    "poly(x, 2, raw=True)": np.column_stack([x, x * x]),
    "poly(x, 2)": (POWERS.Q * np.sign(POWERS.R.diagonal()))[:, 1:],
    "bs(x, df=4)": BSpline.design_matrix(x, [*[x.min()] * 4, np.median(x), *[x.max()] * 4], 3).toarray()[:, 1:],
    "C(g)": np.eye(4)[g, 1:],
    "C(g, Treatment('b'))": np.eye(4)[g][:, [0, 2, 3]],
    "C(g, Sum)": np.vstack([np.eye(3), -np.ones(3)])[g],
    "C(g, Helmert)": np.array([[-1, -1, -1], [1, -1, -1], [0, 2, -1], [0, 0, 3]])[g],
    "C(g, Diff)": np.array([[-3, -2, -1], [1, -2, -1], [1, 2, -1], [1, 2, 3]])[g] / 4,
    "C(g, Poly)": (np.array([[-3, 1, -1], [-1, -1, 3], [1, -1, -3], [3, 1, 1]]) / np.sqrt([20, 4, 20]))[g],
}
# A constraint rotates these bases, so only the space that they span is compared.
NATURAL = CubicSpline(KNOTS, np.eye(4), bc_type="natural")(x)[:, 1:]
SPANS = {
    "cr(x, df=3, constraints='center')": NATURAL,
    "cs(x, df=3, constraints='center')": NATURAL,
    "cc(x, df=2, constraints='center')": CubicSpline(KNOTS, np.eye(3)[[0, 1, 2, 0]], bc_type="periodic")(x)[:, 1:],
}


def fitted(formula):
    return emdx.fit_latent(DATA, "t", truth="d", prevalence=formula)


@pytest.mark.parametrize("formula", [*COLUMNS, *SPANS])
def test_a_transform_gives_the_columns_that_its_name_says(formula):
    fit, logit = fitted(formula), sm.Logit(state, sm.add_constant((COLUMNS | SPANS)[formula] * 1.0)).fit(disp=0)
    if formula in COLUMNS:
        np.testing.assert_allclose(fit.coefficients().estimate, logit.params, rtol=1e-6)
    untested = DATA[5:9].drop(columns="d").assign(t=np.nan)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(untested)[1], logit.predict()[5:9], atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("x + z**2", r"I\(z\*\*2\)"),
        ("log(x)^2", r"I\(log\(x\)\*\*2\)"),
        ("x * x", r"I\(x\*\*2\)"),
        ("x/10", r"Write I\(x / 10\)"),
        ("z + x:10", r"Write I\(x \* 10\)"),
        ("2*x", r"Write I\(2 \* x\)"),
        ("I(x.gt(1) + np.isin(z, [1, 2]))", "multiply each by 1"),
        ("I(((x > 1) & (z > 2)) + ~(x > 0.5))", "multiply each by 1"),
        ("log(x, z)", "another base"),
        ("np.exp(x, z)", "an argument too many"),
        ("I((x > 1) + (z > 2))", "multiply each by 1"),
        ("scale(`IgG+`) + scale(`IgG-`)", "Rename one"),
        ("scale(`IgG+`) + IgG_", "Rename one"),
        ("I(center(x) * center(x))", "not made twice"),
        ("lag(x)", "depends on the other rows"),
        ("hashed(g, levels=3)", r"Use C\(\)"),
        ("cr(x, df=3)", "constraints='center'"),
    ],
)
def test_a_term_that_would_not_mean_what_it_says_is_refused(formula, remedy):
    with pytest.raises(emdx.DataError, match=remedy):
        fitted(formula)


def test_a_power_still_crosses_several_terms():
    assert fitted("(x + z)**2").coefficients().term.tolist() == ["Intercept", "x", "z", "x:z"]


@pytest.mark.parametrize("form", ["frame", "columns", "arrow", "parquet"])
def test_a_polars_categorical_of_digits_holds_categories_in_sorted_order(form, tmp_path):
    wards = np.arange(800) * 7 % 15 + 95
    frame = pl.from_pandas(DATA.assign(ward=wards.astype(str))).with_columns(pl.col("ward").cast(pl.Categorical))
    frame.write_parquet(tmp_path / "wards.parquet")
    data = {
        "frame": frame,
        "columns": frame.to_dict(),
        "arrow": frame.to_arrow(),
        "parquet": tmp_path / "wards.parquet",
    }
    terms = emdx.fit_latent(data[form], "t", truth="d", prevalence="ward").coefficients().term
    assert terms.tolist() == ["Intercept", *(f"ward[T.{ward}]" for ward in range(96, 110))]
