"""Small tables to try emdx on. In each, 1 is positive, `n` is a count, and a blank is unverified.

>>> names()[:3]
['alzheimer', 'clinic', 'communities']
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
    "clinic": (
        "A scan of 8,000 patients, of whom the old and the positive were verified more often. Simulated for emdx: the "
        "logit of disease is (age - 70) / 8; the scan has sensitivity 0.70 and specificity 0.85; the logit of being "
        "verified is (age - 65) / 10 + 2 scan."
    ),
    "communities": (
        "Two tests in five simulated communities, with no gold standard. Landfried G (2025), Inferencia Bayesiana "
        "Causal 1, Práctica 3, Universidad Nacional de San Martín."
    ),
    "cows": (
        "A milk ELISA, a faecal PCR and a culture for 30 cows in each of 16 herds, with no gold standard. Simulated "
        "for emdx: the logit of infection is -2 + 0.6 parity, plus a herd's effect of standard deviation 0.8; the "
        "sensitivities are 0.60, 0.80 and 0.55, and the specificities 0.95, 0.97 and 1."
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
    "judges": (
        "Four automatic judges' verdicts on 1,000 answers, where 1 is a pass, and the true label of a random 60. "
        "Simulated for emdx: 60% truly pass; judges A to D have sensitivities 0.95, 0.90, 0.85 and 0.90, and "
        "specificities 0.70, 0.60, 0.65 and 0.50; their errors have a tetrachoric correlation of 0.5."
    ),
    "marker": (
        "A marker in 4,000 patients, of whom those with high values were verified more often. Simulated for emdx: 30% "
        "are diseased; the marker is normal, with means 0 and 1.2 and standard deviation 1, so its AUC is 0.80; the "
        "logit of being verified is 1.5 marker - 0.3."
    ),
    "mosquitoes": (
        "A PCR of 300 pools of up to 50 mosquitoes, from 20 traps. Simulated for emdx: the logit of a mosquito's "
        "infection is -5, plus 1 in wetland, plus a trap's effect of standard deviation 0.6; on a pool, the PCR has "
        "sensitivity 0.92 and specificity 0.99."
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
    "serosurvey": (
        "An ELISA of 25 people in each of 60 villages, which were drawn within two regions. Simulated for emdx: the "
        "prevalence is 6% in the north and 18% in the south, which is 9% in all, and varies between villages but not "
        "with age; the ELISA has sensitivity 0.85 and specificity 0.98."
    ),
    "strongyloides": (
        "Stool examination and serology for Strongyloides in 162 Cambodian refugees in Canada, with no gold standard. "
        "As given in Dendukuri N, Joseph L (2001), Biometrics 57:158-167."
    ),
    "ultrasound": (
        "The 2 x 2 tables of 18 studies of an ultrasound scan, for a meta-analysis. Simulated for emdx: the median "
        "sensitivity is 0.90 by a radiologist and 0.75 by a clinician, and the specificity 0.92 by both; between "
        "studies, both logits have a standard deviation of 0.6, and their correlation is -0.5."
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
