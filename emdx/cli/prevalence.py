"""`emdx prevalence`, of a file or of two numbers."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Annotated, Any

from typer import Argument, Option

import emdx
from emdx.cli.flags import Input, flag, grouped
from emdx.cli.model_flags import PoolSize, number_or_column, right_of_tested
from emdx.cli.output import Output
from emdx.control import Control
from emdx.core.arguments import as_list, refuse_unused
from emdx.errors import DataError

_ACCURACY = "A number; or right of tested in its validation, as {}."


@dataclass(frozen=True)
class PrevalenceInput(Input):
    """`Input` for `emdx prevalence`: the file is optional, --positive may be a count, and --truth is hidden."""

    file: Annotated[
        str,
        Argument(
            help="Any file of results; or leave it out, and give --positive and --tested.",
            metavar="[FILE]",
            show_default=False,
        ),
    ] = ""
    truth: Annotated[str | None, Option(hidden=True)] = None
    positive: Annotated[
        list[str] | None,
        flag(
            "Data", "With no file, how many tested positive. With one, when a number is, as 'od>0.5'.", metavar="N|SPEC"
        ),
    ] = None


def _accuracy(name: str, text: str | None) -> Any:
    """The value of --sensitivity or --specificity: a known proportion, or validation counts (correct, tested)."""
    if text is None:
        return None
    if "/" in text:
        return right_of_tested(name, text)
    try:
        return float(text)
    except ValueError:
        raise DataError(f"{name} takes a number such as 0.95, or counts such as 103/122. Got {text!r}.") from None


def _counts(positive: list[str] | None, total: str | None) -> dict[str, list[int]]:
    """A table of two rows, the positive and the negative with their counts, from --positive and --tested."""
    tested = int(total) if total and total.strip().lstrip("+-").isdecimal() else None
    if tested is None or len(positive or []) != 1 or not (positive and positive[0].isdecimal()):
        raise DataError("Give a FILE and --test; or two whole numbers, as in --positive 50 --tested 3330.")
    if not int(positive[0]) <= tested > 0:
        raise DataError(f"--tested counts everyone, so it must be above 0 and at least --positive. Got {tested}.")
    return {"test": [1, 0], "n": [int(positive[0]), tested - int(positive[0])]}


@grouped
def prevalence(
    data: PrevalenceInput,
    *,
    test: Annotated[list[str] | None, flag("Data", "The file's column of results.", metavar="COLUMN")] = None,
    tested: Annotated[
        str | None,
        flag(
            "Data", "How many were tested. With a file, that column; --test then has the positives.", metavar="N|COLUMN"
        ),
    ] = None,
    pool_size: PoolSize = None,
    sensitivity: Annotated[str | None, flag("Model", _ACCURACY.format("103/122"), metavar="X")] = None,
    specificity: Annotated[str | None, flag("Model", _ACCURACY.format("399/401"), metavar="X")] = None,
    validation: Annotated[str | None, flag("Model", "Or the true states of control samples.", metavar="COLUMN")] = None,
    population: Annotated[list[str] | None, flag("Model", "Groups to give it for.", metavar="COLUMN")] = None,
    prevalence: Annotated[str | None, flag("Model", "What it depends on, as 'age + sex'.", metavar="FORMULA")] = None,
    output: Output,
) -> None:
    """Estimate true prevalence from one imperfect test.

    Example:

    emdx prevalence --positive 50 --tested 3330 --sensitivity 103/122 --specificity 399/401
    """
    refuse_unused("here; with a gold standard for some, use emdx latent", truth=data.truth)
    fitter = partial(
        emdx.fit_prevalence,
        sensitivity=_accuracy("--sensitivity", sensitivity),
        specificity=_accuracy("--specificity", specificity),
        pool_size=number_or_column(pool_size),
        control=Control(progress=not output.no_progress),
    )
    if data.file:
        if not test and data.subject is None:
            raise DataError("Name the file's column of results, with --test.")
        fitter = partial(
            fitter, test=test, tested=tested, validation=validation, population=population, prevalence=prevalence
        )
        return output.run(data, as_list(test), lambda truth, **reading: fitter(**reading), lambda fit: {})
    changed = {
        field.name: getattr(data, field.name) != field.default for field in fields(data) if field.name != "positive"
    }
    refuse_unused(
        "without a file",
        test=test,
        validation=validation,
        population=population,
        prevalence=prevalence,
        predict=output.predict,
        **changed,
    )
    return output.show(None, partial(fitter, _counts(data.positive, tested), "test", count="n"), lambda fit: {})
