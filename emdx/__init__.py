"""Accuracy of diagnostic tests when the truth is missing.

>>> import emdx
>>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
>>> fit.estimates("sensitivity").estimate.round(3).item()
0.836
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from emdx import datasets, priors
from emdx.control import Control
from emdx.core.version import __version__ as __version__
from emdx.errors import DataError, EmdxError, FitWarning, NotIdentifiedError
from emdx.source import File, Long
from emdx.stored import unnumbered as _unnumbered
from emdx.survey import Survey

if TYPE_CHECKING:
    from emdx.data.previewing import preview
    from emdx.estimators.bayes.fit_bayes import fit_bayes
    from emdx.estimators.fit_em import EmFit, fit_em
    from emdx.estimators.latent.fit_latent import fit_latent
    from emdx.estimators.meta.fit_meta import fit_meta
    from emdx.estimators.meta.meta_fit import MetaFit
    from emdx.estimators.prevalence.fit_prevalence import fit_prevalence
    from emdx.estimators.roc.fit_roc import fit_roc
    from emdx.estimators.verification.fit_verification import fit_verification
    from emdx.estimators.verification.published import two_by_two
    from emdx.planning.design import Design
    from emdx.results.bayes_fit import BayesFit
    from emdx.results.between_fits.comparing import compare, compare_models
    from emdx.results.between_fits.pooling import pool
    from emdx.results.fit import Fit, RocFit

__all__ = [
    "BayesFit",
    "Control",
    "DataError",
    "Design",
    "EmFit",
    "EmdxError",
    "File",
    "Fit",
    "FitWarning",
    "Long",
    "MetaFit",
    "NotIdentifiedError",
    "RocFit",
    "Survey",
    "compare",
    "compare_models",
    "datasets",
    "fit_bayes",
    "fit_em",
    "fit_latent",
    "fit_meta",
    "fit_prevalence",
    "fit_roc",
    "fit_verification",
    "pool",
    "preview",
    "priors",
    "two_by_two",
]

# Loaded on first use, so that a closed-form fit never pays for JAX.
_HOMES = {
    "BayesFit": "results.bayes_fit",
    "Design": "planning.design",
    "EmFit": "estimators.fit_em",
    "Fit": "results.fit",
    "MetaFit": "estimators.meta.meta_fit",
    "fit_meta": "estimators.meta.fit_meta",
    "RocFit": "results.fit",
    "fit_roc": "estimators.roc.fit_roc",
    "compare": "results.between_fits.comparing",
    "compare_models": "results.between_fits.comparing",
    "fit_bayes": "estimators.bayes.fit_bayes",
    "fit_em": "estimators.fit_em",
    "fit_latent": "estimators.latent.fit_latent",
    "fit_prevalence": "estimators.prevalence.fit_prevalence",
    "fit_verification": "estimators.verification.fit_verification",
    "pool": "results.between_fits.pooling",
    "preview": "data.previewing",
    "two_by_two": "estimators.verification.published",
}

_unnumbered.allow()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'emdx' has no attribute {name!r}")
    return getattr(import_module(f"emdx.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
