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
from emdx.errors import DataError, EmdxError, FitWarning, NotIdentifiedError
from emdx.source import File
from emdx.stored import unnumbered as _unnumbered

if TYPE_CHECKING:
    from emdx.fitting.bayes import fit_bayes
    from emdx.fitting.bayes_fit import BayesFit
    from emdx.fitting.between import compare, compare_models
    from emdx.fitting.custom import EmFit, fit_em
    from emdx.fitting.fit import Fit
    from emdx.fitting.latent import fit_latent
    from emdx.fitting.pooling import pool
    from emdx.fitting.published import two_by_two
    from emdx.fitting.roc import fit_roc
    from emdx.fitting.roc_fit import RocFit
    from emdx.fitting.verification import fit_verification
    from emdx.planning.design import Design

__version__ = "0.1.0"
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
    "NotIdentifiedError",
    "RocFit",
    "compare",
    "compare_models",
    "datasets",
    "fit_bayes",
    "fit_em",
    "fit_latent",
    "fit_roc",
    "fit_verification",
    "pool",
    "priors",
    "two_by_two",
]

# Loaded on first use, so that a closed-form fit never pays for JAX.
_HOMES = {
    "BayesFit": "fitting.bayes_fit",
    "Design": "planning.design",
    "EmFit": "fitting.custom",
    "Fit": "fitting.fit",
    "RocFit": "fitting.roc_fit",
    "fit_roc": "fitting.roc",
    "compare": "fitting.between",
    "compare_models": "fitting.between",
    "fit_bayes": "fitting.bayes",
    "fit_em": "fitting.custom",
    "fit_latent": "fitting.latent",
    "fit_verification": "fitting.verification",
    "pool": "fitting.pooling",
    "two_by_two": "fitting.published",
}

_unnumbered.allow()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'emdx' has no attribute {name!r}")
    return getattr(import_module(f"emdx.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
