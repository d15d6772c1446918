"""`Design`: a study not yet run."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from emdx.core.arguments import as_list, is_number, one_of, proportion, refuse_unused, whole_number
from emdx.core.progress import progress
from emdx.core.vocabulary import Labels
from emdx.errors import DataError
from emdx.estimators.latent.arguments.references import read_known
from emdx.inference.quantity import Quantity
from emdx.inference.request import Request
from emdx.planning import optimising, pilot, population, scoring
from emdx.planning.optimising import Allocation, SampleSize
from emdx.planning.scoring import Power
from emdx.planning.simulator import Simulator
from emdx.results.options import Options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from emdx.results.fit import Fit


@dataclass(frozen=True)
class Design:
    """A study not yet run, of binary tests. Its simulations are seeded, and use the estimators that you would.

    Args:
        prevalence: The proportion who are diseased.
        tests: Each test's `(sensitivity, specificity)`, by name.
        verification: The proportion verified for each pattern of results, such as `{(1, 1): 0.85, (1, 0): 0.4, ...}`,
            or `{1: 0.9, 0: 0.2}` for one test; or one number for all. By default everyone is.
        covariance: `{("a", "b"): (in the diseased, in the healthy)}`; with two tests, just those two numbers.
        reference: The `(sensitivity, specificity)` of the reference, if it is imperfect.

    The methods share some options. `test` is one test, or a pair whose difference is meant. `interval`, `level` and
    `losses` are as in `Fit.estimates`. `add` is put in every cell before fitting.

    >>> Design(prevalence=0.1, tests={"scan": (0.85, 0.8)}, verification={1: 0.9, 0: 0.2}).verification
    {0: 0.2, 1: 0.9}
    """

    prevalence: float
    tests: Any
    _: KW_ONLY
    verification: Any = None
    covariance: Any = None
    reference: Any = None
    _simulator: Simulator = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        prevalence = proportion("prevalence", self.prevalence)
        tests = population.checked_tests(self.tests)
        rates = population.checked_rates(self.verification, len(tests))
        covariances = population.checked_covariances(self.covariance, tests)
        reference = None if self.reference is None else population.accuracy("reference", self.reference)
        matrix = None if reference is None else read_known({"reference": reference}, ["reference"])["reference"]
        joint = population.within_states(tests, covariances) * [1 - prevalence, prevalence]
        simulator = Simulator(tuple(tests), joint, np.array(list(rates.values())), matrix, tuple(covariances))
        self._set(
            tests=tests, verification=rates, covariance=covariances or None, reference=reference, _simulator=simulator
        )

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_fit(cls, fit: "Fit", *, verification: Any = None) -> "Design":
        """Plan from a pilot: its pooled table of state and results, and its verification rates unless others are given.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> round(emdx.Design.from_fit(fit).prevalence, 3)
        0.693
        """
        settings, within, covariances, blocks = pilot.settings_of(fit, verification)
        design = cls(**settings | ({} if verification is None else {"verification": verification}))
        # The whole table is kept, since with three tests it is more than its pairs.
        joint = within * [1 - design.prevalence, design.prevalence]
        design._set(covariance=covariances or None, _simulator=replace(design._simulator, joint=joint, blocks=blocks))
        return design

    def sample(self, n: int, *, seed: int = 0) -> pd.DataFrame:
        """One study of `n` subjects, as a table with the tests, `disease` or `reference`, and the count `n`.

        >>> Design(0.1, {"scan": (0.85, 0.8)}).sample(500).columns.tolist()
        ['scan', 'disease', 'n']
        """
        return self._simulator.table(self._simulator.draw(n, 1, np.random.default_rng(whole_number("seed", seed, 0))))

    def evaluate(
        self,
        n: int,
        measures: Any = None,
        *,
        test: Any = None,
        replicates: int = 2000,
        seed: int = 0,
        interval: str = "auto",
        level: float = 0.95,
        losses: Any = (1, 1),
        add: float = 0,
    ) -> pd.DataFrame:
        """A table of each measure's `truth`, `bias`, `rmse`, and its interval's `coverage` and mean `width`.

        These figures and their Monte Carlo errors are over the simulated studies of `n` subjects that could be fitted,
        and `failed` counts the rest. Each study gets the interval that `Fit.estimates` would give it, so on a boundary
        Wald's and the logit give way to the profile.

        >>> Design(0.3, {"scan": (0.85, 0.8)}).evaluate(1000, "sensitivity", interval="wald").width.round(2).item()
        0.08
        """
        request = self._request(interval, proportion("level", level), replicates, seed)
        return scoring.evaluate(self._simulator, self._quantities(measures, test, losses), n, request, add)

    def power(
        self,
        n: int,
        measure: str,
        *,
        test: Any = None,
        null: float | None = None,
        replicates: int = 2000,
        seed: int = 0,
        alpha: float = 0.05,
        interval: str = "auto",
        losses: Any = (1, 1),
        add: float = 0,
    ) -> Power:
        """The simulated power of a two-sided test to tell two tests apart, or one test from the value `null`.

        With several tests, `null` needs `test`: one of them, or a pair whose difference is tested against it.

        >>> design = Design(0.1, {"a": (0.75, 0.75), "b": (0.75, 0.85)})
        >>> design.power(300, "specificity", interval="wald").power > 0.7
        True
        """
        request = self._request(interval, 1 - proportion("alpha", alpha), replicates, seed)
        return scoring.power(self._simulator, self._hypothesis(measure, test, null, losses), n, request, add)

    def sample_size(
        self,
        measure: str,
        *,
        width: float | None = None,
        power: float | None = None,
        test: Any = None,
        null: float | None = None,
        replicates: int = 2000,
        seed: int = 0,
        alpha: float = 0.05,
        interval: str = "auto",
        losses: Any = (1, 1),
        add: float = 0,
    ) -> SampleSize:
        """The subjects needed for a `power`, or for a 1 - alpha interval of this mean `width` for every test.

        It starts from the expected information, and moves until simulation confirms it.

        >>> Design(0.5, {"scan": (0.8, 0.9)}).sample_size("sensitivity", width=0.1, interval="wald") in range(470, 520)
        True
        """
        if (width is None) == (power is None):
            raise DataError("sample_size needs either width= or power=, and not both.")
        request = self._request(interval, 1 - proportion("alpha", alpha), replicates, seed)
        if power is not None:
            hypothesis = self._hypothesis(measure, test, null, losses)
            return optimising.for_power(self._simulator, hypothesis, proportion("power", power), request, add)
        refuse_unused("with width=", null=null)
        if width is None or not is_number(width) or width <= 0:
            raise DataError(
                f"width must be a positive number, the interval's upper end minus its lower, not {width!r}."
            )
        return optimising.for_width(self._simulator, self._quantities(measure, test, losses), width, request, add)

    def allocate(self, measure: str, fraction: float, *, test: Any = None, losses: Any = (1, 1)) -> Allocation:
        """The verification rates that minimise the variance, summed over the tests, with `fraction` verified in all.

        No rate is below 0.01 or a tenth of `fraction`, whichever is less, so that every measure stays estimable.

        >>> best = Design(0.1, {"scan": (0.85, 0.8)}).allocate("sensitivity", 0.3)
        >>> {result: round(rate, 2) for result, rate in best.verification.items()}
        {0: 0.34, 1: 0.2}
        """
        fraction = 1.0 if fraction == 1 else proportion("fraction", fraction)
        rates, *variances = optimising.best_rates(self._simulator, self._quantities(measure, test, losses), fraction)
        return Allocation(dict(zip(self.verification, rates.tolist(), strict=True)), *variances)

    def plot(self, measure: str, sizes: Any, *, kind: str = "width", ax: Any = None, **options: Any) -> "Figure":
        """Plot the mean "width" or the "power" against these numbers of subjects, with Monte Carlo bands.

        `options` go to `evaluate` or `power`.

        >>> figure = Design(0.3, {"scan": (0.85, 0.8)}).plot("sensitivity", [100, 200, 400], interval="wald")
        >>> figure.axes[0].get_xlabel()
        'Subjects'
        """
        from emdx.report import plots

        one_of("kind", kind, ("width", "power"))
        parts, sizes = [], sorted(as_list(sizes))
        whole_number("The number of sizes", len(sizes), 1, 100)
        with progress("Simulating") as report:
            for n in sizes:
                if kind == "power":
                    powered = self.power(n, measure, **options)
                    part = pd.DataFrame(
                        {"measure": [measure], "test": None, "estimate": powered.power, "error": powered.std_error}
                    )
                else:
                    part = self.evaluate(n, measure, **options).rename(
                        columns={"width": "estimate", "width_std_error": "error"}
                    )
                parts.append(part.assign(n=n, state=None, result=None, group=None))
                report(len(parts) / len(sizes))
        table = (
            pd.concat(parts, ignore_index=True)
            .eval("lower = estimate - 2 * error")
            .eval("upper = estimate + 2 * error")
        )
        label = "Power" if kind == "power" else "Mean width of the interval"
        return plots.on_axes(
            lambda ax: plots.curves(ax, table, "n", "Subjects", label, Labels()), ax, 4.0, managed=True
        )

    def _request(self, interval: str, level: float, replicates: int, seed: int) -> Request:
        return scoring.request_for(self._simulator, interval, level, replicates, seed)

    def _quantities(self, measures: Any, test: Any, losses: Any) -> list[Quantity]:
        return self._simulator.quantities(measures, test, Options(losses=losses).checked_losses())

    def _hypothesis(self, measure: str, test: Any, null: float | None, losses: Any) -> Quantity:
        """The quantity to test, with its null value. With two tests, it is by default their difference."""
        if test is None and null is None and len(self.tests) == 2 and measure != "prevalence":
            test = list(self.tests)
        return scoring.hypothesis(self._quantities(measure, test, losses), null)
