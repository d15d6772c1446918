"""A fit with `shrink=True` in words."""

import numpy as np

from emdx.core.arrays import Array
from emdx.core.phrases import counted
from emdx.data.study import Study
from emdx.report.descriptions import of_latent
from emdx.report.descriptions.of_latent import ConvergenceRecord, DescribedSpecification
from emdx.report.overview import Description

_EXCHANGEABLE = (
    "In each state, the raters' accuracies are drawn from one distribution, whatever their numbers of readings."
)


def description(specification: DescribedSpecification, record: ConvergenceRecord, shapes: Array) -> Description:
    """The `Description` of a fit whose raters are drawn from Dirichlet distributions of these `shapes`."""
    study = specification.study
    convergence = (
        f"{of_latent.how_it_ended(record)} Approximate marginal log-likelihood {record.loglik:.3f} with "
        f"{counted(record.n_params, 'parameter')}."
    )
    return Description(
        title="Raters' accuracy, shrunk toward their mean (empirical Bayes)",
        model=f"{of_latent.in_brief(specification)}, shrunken",
        method=_method(specification, record),
        assumptions=(*of_latent.assumptions(specification, {}, False), _EXCHANGEABLE),
        notes=(_distribution(study, shapes), convergence),
    )


def _method(specification: DescribedSpecification, record: ConvergenceRecord) -> str:
    study = specification.study
    family = "Beta" if study.tests[0].size == 2 else "Dirichlet"
    model = (
        f"A model with {study.states} true states{of_latent.features(specification, {})} was fitted by empirical "
        f"Bayes. In each state, the raters' probabilities of each result were drawn from one {family} distribution. "
        f"Its shapes, which were at least 1/{study.tests[0].size}, and the prevalence maximised the marginal "
        "likelihood with a Jeffreys penalty. That likelihood was approximated by expectation propagation (Minka and "
        "Lafferty, 2002). Each rater's accuracy is a posterior mean."
    )
    if not record.converged:
        return f"{model} It had not converged after {counted(record.steps, 'step')}, and has no standard errors."
    errors = (
        "Standard errors are from the observed information, and allow for estimating that distribution (Kass and "
        "Steffey, 1989)."
    )
    return " ".join([model, errors, *([] if record.exact else [of_latent.APPROXIMATE])])


def _distribution(study: Study, shapes: Array) -> str:
    """The note on the mean and standard deviation, among the raters, of the likeliest result in each state."""
    sizes, results = shapes.sum(axis=1), shapes.argmax(axis=1)
    names = [f"P({study.tests[0].labels[result]}) in {study.state_labels[i]}" for i, result in enumerate(results)]
    if shapes.shape == (2, 2):
        names, results = ["specificity", "sensitivity"], np.arange(2)
    means = shapes[np.arange(len(shapes)), results] / sizes
    sds = np.sqrt(means * (1 - means) / (sizes + 1))
    phrases = [
        f"{name} has a mean of {mean:.3f} and a standard deviation of {sd:.3f}"
        for name, mean, sd in zip(names, means, sds, strict=True)
    ]
    return f"Among the raters, {'; '.join(phrases)}."
