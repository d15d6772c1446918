"""Bayesian fits whose priors, groups and dependence must mean what the output says."""

import numpy as np
import pytest
from scipy.special import expit, logit

import emdx
from emdx.estimators.bayes.draws import Draws
from emdx.estimators.bayes.monitors import Names, from_stated
from emdx.models import posterior

from .helpers import cohort
from .test_bayes_models import prepared


@pytest.mark.parametrize(
    "formula", ["age", "age * site", "age:C(site)", "age + I(age * (site == 'north'))", "age * site * t3"]
)
def test_a_populations_prior_is_for_its_prevalence_at_the_mean_covariates(formula):
    data = cohort(300)
    model = prepared(data, ["t0"], truth="state", population="site", prevalence=formula).model
    names = Names(model).of_unknowns
    stated = dict(zip(names, np.random.default_rng(0).uniform(0.2, 0.8, len(names)), strict=True))
    draws = Draws(model, from_stated(model, np.array([[*stated.values()]])), None)
    for site in ("east", "north", "south"):
        everyone_there = emdx.data.opening.as_table(data.assign(site=site, t0=np.nan, state=np.nan))
        subjects = model.read(everyone_there)[1]
        logits = logit(draws.risks(subjects)[subjects.rows, 1])
        assert expit(logits.mean()) == pytest.approx(stated[f"prevalence:{site}"])


def test_the_posterior_with_an_interaction_does_not_depend_on_where_a_covariate_has_its_zero():
    data, logliks = cohort(300), []
    for shifted in (data, data.assign(age=data.age - 55)):
        model = prepared(shifted, ["t0"], truth="state", population="site", prevalence="age * site").model
        values = np.random.default_rng(0).uniform(0.2, 0.8, len(model.posterior.unknowns))
        logliks.append(posterior.loglik(model.posterior, values, model.observed))
    assert logliks[0] == pytest.approx(logliks[1])
