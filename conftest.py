"""Fits that the tests and the docstrings' examples share."""

import pytest

import emdx


@pytest.fixture(scope="session")
def hepatic():
    return emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")


@pytest.fixture(scope="session")
def alzheimer():
    data = emdx.datasets.load("alzheimer")
    return emdx.fit_verification(data, ["t1", "t2"], truth="disease", count="n", strata="over75")


@pytest.fixture(scope="session")
def communities():
    return emdx.fit_latent(emdx.datasets.load("communities"), ["a", "b"], count="n", population="community")
