"""Small tables to try emdx on. In each, 1 is positive, `n` is a count, and a blank is unverified.

>>> names()
['alzheimer', 'communities', 'elisa', 'hepatic', 'prostate', 'readers', 'strongyloides']
"""

from importlib.resources import files
from io import StringIO
from typing import TYPE_CHECKING

from emdx.core.arguments import one_of

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["citation", "load", "names"]

_CITATIONS = {
    "alzheimer": (
        "Two screening tests for Alzheimer's disease, in two age groups. Data of Hall et al., analysed in Zhou XH "
        "(1998), Journal of the Royal Statistical Society C 47:135-147, and tabulated in Roldán Nofuentes (2003), "
        "doctoral thesis, Universidad de Granada, table 2.2."
    ),
    "communities": (
        "Two tests in five simulated communities, with no gold standard. Landfried G (2025), Inferencia Bayesiana "
        "Causal 1, Práctica 3, Universidad Nacional de San Martín."
    ),
    "elisa": (
        "Optical densities from four ELISA plates, and a PCR, with no gold standard. Simulated for emdx: 30% are "
        "infected; the density is log-normal, with medians 0.2 and 1.2 and log standard deviations 0.5 and 0.6; the "
        "PCR has sensitivity 0.7 and specificity 0.98."
    ),
    "hepatic": (
        "Liver scans of 650 patients, of whom 344 were verified. Drum DE, Christacopoulos JS (1972). Hepatic "
        "scintigraphy in clinical decision making. Journal of Nuclear Medicine 13:908-915."
    ),
    "prostate": (
        "PSA and digital rectal examination in 19,476 men; those negative on both had no biopsy. Smith, Bullock and "
        "Catalona (1997)."
    ),
    "readers": (
        "A reader study in long form: 240 radiographs, each read by four of six readers, and every sixth read twice. "
        "Simulated for emdx: 35% show a fracture; readers A to F have sensitivities 0.92, 0.85, 0.70, 0.88, 0.80 and "
        "0.60, and specificities 0.90, 0.95, 0.97, 0.78, 0.90 and 0.85."
    ),
    "strongyloides": (
        "Stool examination and serology for Strongyloides in 162 Cambodian refugees in Canada, with no gold standard. "
        "As given in Dendukuri N, Joseph L (2001), Biometrics 57:158-167."
    ),
}


def names() -> list[str]:
    """The names that `load` takes.

    >>> "hepatic" in names()
    True
    """
    return list(_CITATIONS)


def citation(name: str) -> str:
    """What a table is, and whom to credit for it.

    >>> "Drum" in citation("hepatic")
    True
    """
    one_of("The dataset", name, _CITATIONS)
    return _CITATIONS[name]


def load(name: str) -> "pd.DataFrame":
    """A fresh copy of a table, with its citation in `.attrs["citation"]`.

    >>> int(load("hepatic").n.sum())
    650
    """
    import pandas as pd

    frame = pd.read_csv(StringIO(as_csv(name)))
    frame.attrs["citation"] = citation(name)
    return frame


def as_csv(name: str) -> str:
    """A table as the text of a CSV file.

    >>> as_csv("hepatic").splitlines()[0]
    'scan,disease,n'
    """
    one_of("The dataset", name, _CITATIONS)
    return (files(__name__) / f"{name}.csv").read_text(encoding="utf-8")
