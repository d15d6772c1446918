"""The fits that must come out alike on any devices. As a script, this is one process of a job of two."""

import json
import os
import sys

import numpy as np

import emdx
from tests.helpers import FIGURES, cohort

FORMULA = "bs(age, df=4) + center(weight) + site"


def data():
    """Sorted, so that the first 700 rows lack a site, a spelling of the truth and the upper range of age."""
    rows = cohort(2501).assign(weight=lambda rows: np.sin(rows.index)).sort_values(["site", "age"], ignore_index=True)
    return rows.assign(
        disease=rows.disease.map({0: "no", 1: "yes"}).mask((rows.index > 900) & (rows.disease == 1), "POS")
    )


def results(rows, **control):
    options = {"truth": "disease", "control": emdx.Control(starts=1, **control)}
    fits = [
        emdx.fit_verification(rows, ["t0", "t1"], covariates=FORMULA, method="dr", engine="jax", **options),
        emdx.fit_latent(rows, ["t0", "t1", "t2"], prevalence=FORMULA, **options),
        emdx.fit_verification(rows, ["t0", "t1"], strata="site", **options),
    ]
    tables = [fit.estimates(interval="logit") for fit in fits] + [fit.coefficients() for fit in fits[:2]]
    figures = np.concatenate([table[FIGURES].to_numpy(float).ravel() for table in tables])
    return {
        "figures": [*figures.tolist(), fits[1].loglik],
        "devices": fits[1].devices,
        "subjects": fits[1].to_dict()["subjects"],
    }


if __name__ == "__main__":
    import jax

    address, process, fate = sys.argv[1], int(sys.argv[2]), sys.argv[3]
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,
        shutdown_timeout_seconds=10,
    )
    own = data()[:700] if process == 0 else data()[700:]
    if process == 1 and fate == "dies":
        from emdx.estimators.verification import adjusted

        adjusted.solve = lambda *arguments: os._exit(9)
    if process == 1 and fate == "bad input":
        own = own.assign(age=np.nan)
    try:
        print(json.dumps(results(own)))
    except emdx.DataError as error:
        print(json.dumps(str(error)))
