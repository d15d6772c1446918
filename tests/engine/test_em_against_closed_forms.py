import numpy as np
import pytest
from hypothesis import assume, given

import emdx
from tests.helpers import assert_same, codes, expanded, imperfect, positive_counts, row, sparse_counts, table, verified

BOUNDARY = [26, 1, 121, 22, 25, 5]


def by_em(counts, tests=("scan",), **options):
    return emdx.fit_latent(table(counts, tests), list(tests), truth="disease", count="n", **options)


@pytest.mark.slow
@given(positive_counts())
def test_em_equals_begg_and_greenes(counts):
    fit, closed = by_em(counts), verified(counts)
    assert_same(fit.estimates(), closed.estimates(), 1e-7)
    assert (fit.loglik, fit.n_params) == (pytest.approx(closed.loglik, abs=1e-9), closed.n_params)


@pytest.mark.slow
@given(sparse_counts().filter(lambda counts: counts[:, :2].any(axis=0).all()))
def test_em_finds_the_same_boundaries(counts):
    fit, closed = by_em(counts), verified(counts)
    assert_same(fit.estimates(interval="profile"), closed.estimates(interval="profile"), 1e-6)
    assert ("boundary" in codes(fit)) == ("boundary" in codes(closed))


@pytest.mark.slow
@given(positive_counts(2))
def test_a_saturated_block_equals_the_closed_form_in_comparisons_too(counts):
    fit, closed = by_em(counts, "ab", dependence=[["a", "b"]]), verified(counts, "ab")
    compared = (each.compare("a", "b", "kappa", interval="profile") for each in (fit, closed))
    assert_same(*compared, 1e-6, ["lower", "statistic"])
    assert_same(fit.estimates("covariance"), closed.estimates("covariance"), 1e-7)


@given(positive_counts())
def test_em_equals_gart_and_buck_inside_the_parameter_space(counts):
    counts = np.reshape(counts, (2, 3))
    against_reference = counts[:, :2] * (counts.sum(axis=1) / counts[:, :2].sum(axis=1))[:, None]
    joint = against_reference @ np.linalg.inv([[0.9, 0.1], [0.05, 0.95]])
    assume(joint.min() > 0.01)
    expected = [joint[:, 1].sum() / joint.sum(), joint[1, 1] / joint[:, 1].sum(), joint[0, 0] / joint[:, 0].sum()]
    np.testing.assert_allclose(imperfect(counts).estimates(interval="wald").estimate[:3], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("variance", "tolerance"), [("sem", 1e-8), ("information", 1e-8), ("sandwich", 1e-8), ("sem_iterative", 1e-4)]
)
def test_the_variances_agree(variance, tolerance):
    fit = imperfect(variance=variance)
    errors = fit.estimates(interval="wald").std_error[:3]
    np.testing.assert_allclose(errors, [0.02725032015, 0.09572887489, 0.01655082344], atol=tolerance)
    np.testing.assert_allclose(fit.sem.rate, imperfect().sem.rate, atol=10 * tolerance)


def test_sem_holds_the_pieces_of_its_formula():
    fit = imperfect()
    rate, complete = fit.sem.rate, fit.sem.complete_covariance
    covariance = complete + complete @ rate @ np.linalg.inv(np.eye(3) - rate)
    assert fit.sem.parameters == ("prevalence", "specificity of scan", "sensitivity of scan")
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), fit.estimates().std_error[[0, 2, 1]])
    assert complete[0, 0] == pytest.approx(0.2111111118 * (1 - 0.2111111118) / 1000)


def test_acceleration_needs_a_fifth_of_the_steps():
    fast, plain = (imperfect(control=emdx.Control(accelerate=accelerate)) for accelerate in (True, False))
    assert 5 * fast.iterations <= plain.iterations
    assert_same(fast.estimates(), plain.estimates(), 1e-8)


def test_a_maximum_on_the_boundary():
    fit = imperfect(BOUNDARY)
    found = row(fit.estimates(interval="profile"), "sensitivity")
    assert (fit.converged, codes(fit)) == (True, ["boundary"])
    assert "sensitivity of scan is 1" in fit.warnings[0].message
    assert (found.estimate, found.lower, found.upper) == (1, pytest.approx(0.6316009783), 1)
    assert np.isnan(found.std_error)
    assert fit.loglik == pytest.approx(-152.1354496)


def test_counts_equal_shuffled_rows():
    rows = expanded(table(BOUNDARY, truth="reference")).sample(frac=1, random_state=0)
    by_rows = emdx.fit_latent(rows, ["scan", "reference"], known={"reference": (0.95, 0.9)})
    assert by_rows.to_dict() == imperfect(BOUNDARY).to_dict()


def test_a_fit_that_was_stopped_says_so_and_gives_no_precision():
    fit = imperfect(control=emdx.Control(max_iterations=3))
    assert (fit.converged, fit.iterations, codes(fit)) == (False, 3, ["not_converged"])
    assert fit.estimates()[["std_error", "lower", "upper"]].isna().all(axis=None)
    assert "did not converge" in fit.summary()


def test_a_reference_never_applied_to_negatives_is_not_identified():
    with pytest.raises(emdx.NotIdentifiedError, match=r"3 parameters.*only 2.*sensitivity of scan"):
        imperfect([0, 0, 500, 131, 166, 33])
