"""Whether the data alone could determine a Bayesian model, leaving aside what its formulas add."""

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import jacobian_vector_products
from emdx.engine.model import posterior
from emdx.estimators.bayes.bayes_model import BayesModel
from emdx.estimators.latent import identifiability
from emdx.inference.identifiability import undetermined
from emdx.models.observable import observable_cells
from emdx.models.patterns import Patterns

_FEWEST_CELLS = 512


def is_identified(model: BayesModel) -> bool:
    """Whether the model is locally identified without its priors. One with selection= is taken not to be.

    It is if the probabilities of all that could be observed have a Jacobian of full rank, at a generic point.
    """
    if "selection" in model.formulas:
        return False
    if not model.operators:
        return identifiability.is_identified(model.specification)
    operators = {"operator": model.groupings["operator"]}
    plain = BayesModel(model.specification, model.subjects, model.family, operators, effects={}, formulas={})
    point = np.random.default_rng(0).uniform(0.1, 0.6, len(plain.posterior.unknowns))

    def scores(block: Block) -> Array:
        """The derivatives of each cell's log-probability at the point, as (cells, unknowns)."""

        def log_probabilities(values: Array) -> Array:
            return posterior(plain.posterior.log_states(values, dict(block)))[0]

        # One direction at a time, since every cell is evaluated for every operator.
        return np.vstack(
            [jacobian_vector_products(log_probabilities, point, direction[None]) for direction in np.eye(len(point))]
        ).T

    blocks = [_observable(plain, max(2 * len(point), _FEWEST_CELLS))]
    if (validation := model.specification.validation) is not None:
        blocks.append(validation.columns(len(model.study.tests)) | plain.shared | {"outside": True})
    return not undetermined(np.vstack([scores(block) for block in blocks]))[0]


def _observable(model: BayesModel, most: int) -> Block:
    """A block of the cells that each operator could record, in each population that they worked in."""
    seen, operators = model.subjects.seen().columns, len(model.operators)
    setting = seen["group"].astype(int) * operators + seen["operator"]
    cells = observable_cells(
        Patterns(seen["results"].T, seen["status"], setting), model.study.sizes, model.study.states, most
    )
    return cells.columns() | {"group": cells.group // operators, "operator": cells.group % operators} | model.shared
