"""`emdx meta`, of a file with a row for each published table."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import emdx
from emdx.cli.flags import DataFile, Decimal, Encoding, Sheet, assignments, flag, grouped, numbers
from emdx.cli.output import Extras, Output
from emdx.source import File

if TYPE_CHECKING:
    from emdx.results.fit import Fit


@grouped
def meta(
    file: DataFile,
    *,
    study: Annotated[str | None, flag("Data", "Rows with one label are one study.", metavar="COLUMN")] = None,
    test: Annotated[str | None, flag("Data", "Which test each row is of.", metavar="COLUMN")] = None,
    column: Annotated[list[str] | None, flag("Data", "A count's column, as tp=true_pos.", metavar="SPEC")] = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    footer: Annotated[int, flag("Data", "Rows at the end that are no tables, such as totals.", metavar="N")] = 0,
    covariates: Annotated[
        str | None, flag("Model", "What moves both logits, as 'age + setting'.", metavar="FORMULA")
    ] = None,
    reference: Annotated[
        str | None, flag("Model", "The reference's own accuracy, as 0.85,0.97.", metavar="SE,SP")
    ] = None,
    structure: Annotated[
        str, flag("Model", "correlated (the default), independent or fixed.", metavar="NAME")
    ] = "correlated",
    studies: Annotated[bool, flag("Results", "Add each study's estimates and weight.", "--studies")] = False,
    influence: Annotated[bool, flag("Results", "Add the summary without each study.", "--influence")] = False,
    funnel: Annotated[bool, flag("Results", "Add Deeks's test of funnel asymmetry.", "--funnel")] = False,
    hsroc: Annotated[bool, flag("Results", "Add the HSROC parameters.", "--hsroc")] = False,
    auc: Annotated[bool, flag("Results", "Add the area under the summary curve.", "--auc")] = False,
    revman: Annotated[bool, flag("Results", "Add the figures for RevMan.", "--revman")] = False,
    output: Output,
) -> None:
    """Pool a test's accuracy over studies.

    Example:

    emdx dataset ultrasound | emdx meta - --at-prevalence 0.2
    """

    def more(fit: "Fit") -> Extras:
        assert isinstance(fit, emdx.MetaFit)
        at = output.options()["at"]
        tables: dict[str, tuple[bool, Callable[[], Any]]] = {
            "studies": (studies, partial(fit.studies, level=output.level)),
            "influence": (influence, fit.influence),
            "funnel_asymmetry": (funnel, fit.funnel_asymmetry),
            "hsroc": (hsroc, partial(fit.hsroc, at=at)),
            "areas": (auc, partial(fit.auc, level=output.level, at=at)),
            "revman": (revman, partial(fit.revman, at=at)),
        }
        return {name: make for name, (wanted, make) in tables.items() if wanted}

    arguments: dict[str, Any] = {
        "study": study,
        "test": test,
        "covariates": covariates,
        "reference": numbers("--reference", reference),
        "structure": structure,
        "columns": assignments("--column", column, "tp=true_pos"),
    }
    data = File(file, sheet=sheet, decimal=decimal, encoding=encoding, footer=footer)
    # With covariates, the summary has the coefficients already.
    output = replace(output, coefficients=output.coefficients and covariates is None)
    output.show(file, partial(emdx.fit_meta, data, **arguments), more)
