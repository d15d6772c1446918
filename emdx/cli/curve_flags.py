"""The flags for the curve and the cut-offs of a score or a continuous test."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from emdx.cli.flags import assignments, flag, numbers
from emdx.cli.output import Extras, More, Output
from emdx.core.arguments import one_of, refuse_unused
from emdx.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

    from emdx.results.fit import Fit, RocFit


@dataclass(frozen=True, kw_only=True)
class AtCutoffs(Output):
    """An `Output` that gives the measures of continuous tests at the `cutoffs` set by --cutoff, by test name."""

    cutoffs: dict[str, float]

    def options(self) -> dict[str, Any]:
        return super().options() | {"cutoff": self.cutoffs}


@dataclass(frozen=True)
class Curve:
    """The flags that add an ROC curve, a partial area or a cut-off to the output."""

    curve: Annotated[bool, flag("Curve", "Add every point of the curve.", "--curve")] = False
    smooth: Annotated[str | None, flag("Curve", "Add it smoothed: binormal or beta.", metavar="NAME")] = None
    partial_auc: Annotated[float | None, flag("Curve", "Add the area up to this false-positive rate.", metavar="X")] = (
        None
    )
    cutoff: Annotated[
        list[str] | None,
        flag(
            "Curve",
            "Choose one: youden, losses, sensitivity=0.9, specificity=0.9, or sd=3 for the healthy mean plus 3 "
            "standard deviations. Or set a continuous test's, as od=0.6.",
            metavar="RULE",
        ),
    ] = None
    cutoff_replicates: Annotated[int, flag("Curve", "Its bootstrap samples (500).", metavar="N")] = 500

    def _split(self, continuous_tests: Sequence[str]) -> tuple[list[str], list[str]]:
        """The values of --cutoff in two lists: tests' set cut-offs, as od=0.6, and rules for choosing one."""
        given = [item for item in self.cutoff or [] if item.rpartition("=")[0] in continuous_tests]
        return given, [item for item in self.cutoff or [] if item not in given]

    def given(self, continuous_tests: Sequence[str]) -> dict[str, float] | None:
        """The cut-off that --cutoff sets for each continuous test, by its name; None if it sets none."""
        texts = assignments("--cutoff", self._split(continuous_tests)[0], "od=0.6", last=True)
        return {name: _number(text) for name, text in texts.items()} or None

    def criterion(self, output: Output, continuous_tests: Sequence[str] = ()) -> dict[str, Any] | None:
        """The arguments of `RocFit.cutoff`, if one is to be chosen. Of several rules, the last counts."""
        if not (rules := self._split(continuous_tests)[1]):
            return None
        name, _, value = rules[-1].partition("=")
        one_of(
            "--cutoff", name, ("sensitivity", "specificity", "sd", *continuous_tests) if value else ("youden", "losses")
        )
        required = {name: _number(value)} if value else {}
        criterion: dict[str, Any] = required
        if name == "losses":
            from emdx.results.options import Options

            options = Options.of(output.options())
            criterion = {"losses": options.losses, "prevalence": options.outside_prevalence}
        return criterion | {"level": output.level, "replicates": self.cutoff_replicates, "seed": output.seed or 0}

    def tables(self, output: Output, criterion: dict[str, Any] | None, scores: Callable[[], list["RocFit"]]) -> Extras:
        """The makers of the tables that these flags ask for, each of which stacks the rows of all the scores.

        `criterion` is from the method of that name. `scores` gives the ROC fits, and is called only when a table is
        made.
        """
        options = output.of_tests()

        def of_every_score(make: Callable[["RocFit"], "pd.DataFrame"]) -> "pd.DataFrame":
            from emdx.results.tables import stacked

            return stacked([({}, make(score)) for score in scores()])

        tables: dict[str, tuple[Any, Callable[[RocFit], pd.DataFrame]]] = {
            "partial_auc": (
                self.partial_auc is not None,
                lambda score: score.partial_auc(self.partial_auc or 0, **options),
            ),
            "cutoff": (criterion is not None, lambda score: score.cutoff(**criterion or {})),
            "curve": (self.curve or self.smooth, lambda score: score.curve(level=output.level, smooth=self.smooth)),
        }
        return {name: partial(of_every_score, make) for name, (wanted, make) in tables.items() if wanted}

    def of_latent(self, output: Output, continuous_tests: Sequence[str]) -> tuple[Output, More]:
        """For a latent model, the output at any given cut-offs, and a function that gives its tables of curves.

        These flags are refused if the model has no continuous test.
        """
        if not continuous_tests:
            refuse_unused("without --continuous", **vars(self) | {"cutoff_replicates": None})
        criterion, at = self.criterion(output, continuous_tests), output.options()["at"]
        # Each score is at those covariates already.
        plain = replace(output, at=None, typical=False)

        def more(fit: "Fit") -> Extras:
            return self.tables(
                plain, criterion, lambda: [fit.score(name, at=at, typical=output.typical) for name in continuous_tests]
            )

        given = self.given(continuous_tests)
        return (output if given is None else AtCutoffs(**vars(output), cutoffs=given)), more


def _number(text: str) -> float:
    first, *others = numbers("--cutoff", text) or [0]
    if others:
        raise DataError(f"--cutoff takes one number, with a decimal point. Got {text!r}.")
    return first
