"""What a fitting command prints."""

import json
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from emdx.cli.flags import Input, assignments, flag, numbers, words
from emdx.core.arguments import refuse_unused
from emdx.core.phrases import listing
from emdx.errors import DataError, FitWarning

if TYPE_CHECKING:
    import pandas as pd

    from emdx.data.table import Table
    from emdx.results.fit import Fit

Extras = Mapping[str, Callable[[], "pd.DataFrame"]]
"""Further tables, by their key in the JSON."""
More = Callable[["Fit"], Extras]
"""A function that gives a command's own further tables for a fit."""


@dataclass(frozen=True)
class Output:
    """The flags that choose a command's results and where they go, and the methods that fit and print them."""

    measure: Annotated[
        list[str] | None, flag("Results", "A measure, such as lr_positive; repeat for more.", metavar="NAME")
    ] = None
    interval: Annotated[
        str, flag("Results", "auto, profile, logit, wald, bootstrap, wilson or exact.", metavar="NAME")
    ] = "auto"
    level: Annotated[float, flag("Results", "The confidence level (0.95).", metavar="X")] = 0.95
    losses: Annotated[
        str, flag("Results", "The cost of a false negative and a false positive (1,1).", metavar="FN,FP")
    ] = "1,1"
    at_prevalence: Annotated[
        str | None, flag("Results", "Give the measures at this prevalence: 0.1, or cases,n.", metavar="X")
    ] = None
    at: Annotated[
        list[str] | None, flag("Results", "Give them at a covariate's values, as age=40,60.", metavar="SPEC")
    ] = None
    typical: Annotated[bool, flag("Results", "With (1 | herd), give them for a typical herd.", "--typical")] = False
    standard: Annotated[
        str | None,
        flag(
            "Results",
            "Standardise the prevalence to a file of the groups' sizes; or as young=5000,old=2000.",
            metavar="FILE",
        ),
    ] = None
    coefficients: Annotated[bool, flag("Results", "Add the coefficients of the formulas.", "--coefficients")] = False
    predict: Annotated[bool, flag("Results", "Add each row's probability of each state.", "--predict")] = False
    compare: Annotated[
        list[str] | None, flag("Results", "Compare two tests, or 'all'; repeat for more.", metavar="A,B")
    ] = None
    compare_groups: Annotated[
        list[str] | None, flag("Results", "Compare two groups; or give the flag once for each.", metavar="A,B")
    ] = None
    scale: Annotated[str | None, flag("Results", "Compare by difference (the default) or ratio.", metavar="NAME")] = (
        None
    )
    combine: Annotated[
        list[str] | None,
        flag("Results", "Add a rule over all the tests: parallel, series or a number.", metavar="RULE"),
    ] = None
    best_rule: Annotated[
        bool, flag("Results", "Add which patterns to call positive, given --losses.", "--best-rule")
    ] = False
    homogeneity: Annotated[bool, flag("Results", "Test that all the tests are equal.", "--homogeneity")] = False
    bounds: Annotated[bool, flag("Results", "Add bounds that assume nothing about verification.", "--bounds")] = False
    bias: Annotated[bool, flag("Results", "Add the bias of the verified-only estimates.", "--bias")] = False
    replicates: Annotated[int | None, flag("Results", "Bootstrap samples (2000).", metavar="N")] = None
    seed: Annotated[int | None, flag("Results", "Seeds the bootstrap and random starts (0).", metavar="N")] = None
    report: Annotated[str | None, flag("Results", "Also write a report, as one HTML file.", metavar="FILE")] = None
    output: Annotated[str | None, flag("Results", "Also write the tables, as .csv or .xlsx.", metavar="FILE")] = None
    json: Annotated[bool, flag("Results", "Print JSON, and nothing else.", "--json")] = False
    no_progress: Annotated[bool, flag("Results", "Never show a progress bar.", "--no-progress")] = False

    def options(self) -> dict[str, Any]:
        """These flags as the keyword arguments that `Fit.estimates` and its like take, such as `level` and `at`."""
        outside = numbers("--at-prevalence", self.at_prevalence)
        at = {name: text.split(",") for name, text in assignments("--at", self.at, "age=40,60").items()}
        return {
            "at": {name: values[0] if len(values) == 1 else values for name, values in at.items()} or None,
            "level": self.level,
            "interval": self.interval,
            "losses": numbers("--losses", self.losses),
            "prevalence": outside[0] if outside and len(outside) == 1 else outside,
            "replicates": self.replicates,
            "seed": self.seed if self.interval == "bootstrap" else None,
            "typical": self.typical,
            "standard": self._standard(),
        }

    def of_tests(self) -> dict[str, Any]:
        """The `options` for a table that has no overall prevalence to standardise."""
        return self.options() | {"standard": None}

    def _standard(self) -> Any:
        """The argument `standard=`: a file's path, or the sizes that were written out by group."""
        if self.standard is None or "=" not in self.standard or Path(self.standard).expanduser().exists():
            return self.standard
        return assignments("--standard", self.standard.split(","), "young=5000,old=2000", last=True)

    def extras(self, fit: "Fit") -> Extras:
        """A function to make each further table that these flags ask for, by the table's name."""
        from emdx.inference.measures import OF_NO_TEST
        from emdx.results.options import Options
        from emdx.results.presentation import typical_group
        from emdx.results.record import analysis_of

        measures, options = words(self.measure), self.of_tests()
        of_tests = [name for name in measures or [] if name not in OF_NO_TEST] or None
        extras: dict[str, Callable[[], pd.DataFrame]] = {}
        if self.compare:
            compare = partial(fit.compare, **self._pairs(), measures=of_tests, scale=self.scale or "difference")
            if typical_group.leads_accuracy(analysis_of(fit), Options.of(options)):
                extras["typical_comparisons"] = partial(compare, **options | {"typical": True})
            extras["comparisons"] = partial(compare, **options)
        elif not self.compare_groups:
            refuse_unused("without --compare", scale=self.scale)
        if self.compare_groups:
            groups = self.compare_groups if len(self.compare_groups) > 1 else words(self.compare_groups)
            shared = fit._analysis.catalogue.shared_accuracy
            chosen_measures = [name for name in measures or [] if name == "prevalence" or not shared] or None
            extras["group_comparisons"] = partial(
                fit.compare, groups=groups, measures=chosen_measures, scale=self.scale or "difference", **options
            )
        for rule in self.combine or []:
            chosen: dict[str, Any] = {"k": int(rule)} if rule.isdecimal() else {"rule": rule}
            extras[f"combined_{rule}"] = partial(fit.combine, measures=of_tests, **chosen, **options)
        definitions = {"losses": options["losses"], "cutoff": options.get("cutoff")}
        if self.homogeneity:
            extras["homogeneity"] = lambda: fit.homogeneity(of_tests, **definitions)
        if self.bounds:
            extras["bounds"] = lambda: fit.bounds(measures, losses=options["losses"])
        if self.bias:
            extras["bias"] = lambda: fit.bias(measures, **definitions)
        if self.best_rule:
            extras["best_rule"] = lambda: fit.best_rule(options["losses"])
        if self.coefficients:
            extras["coefficients"] = lambda: fit.coefficients(level=self.level)
        if self.predict:
            extras["predictions"] = partial(_predictions, fit)
        return extras

    def _pairs(self) -> dict[str, Any]:
        """The arguments of `Fit.compare` that say which tests --compare names."""
        if self.compare == ["all"]:
            return {"pairs": "all"}
        pairs = [[name.strip() for name in item.split(",")] for item in self.compare or []]
        if any(len(pair) != 2 for pair in pairs):
            raise DataError(f"--compare takes two tests, as in --compare a,b, or the word all. Got {self.compare!r}.")
        return {"pairs": pairs} if len(pairs) > 1 else dict(zip(("first", "second"), pairs[0], strict=True))

    @property
    def _suffix(self) -> str:
        return Path(self.output or "").suffix.lower()

    def _check_files(self, source: str | None) -> None:
        """Refuse a bad path in --report or --output, before a fit that may be long. `source` is the data file."""
        from emdx.report import saving

        if self.output is not None and self._suffix not in (".csv", ".xlsx"):
            raise DataError(f"--output must end in .csv or .xlsx, not {self.output!r}.")
        targets = [
            saving.check_target(path, source).resolve() for path in (self.report, self.output) if path is not None
        ]
        if isinstance(census := self._standard(), str):
            for target in targets:
                saving.check_target(target, census)
        if len(set(targets)) < len(targets):
            raise DataError("--report and --output name the same file. Give each its own.")

    def _write_tables(
        self, fit: "Fit", tables: Mapping[str, "pd.DataFrame"], raised: list[Any], source: str | None, pooling: str = ""
    ) -> None:
        """Write the fit's tables to --output.

        A workbook also gets any warnings that were `raised`, and the methods, after any sentence on `pooling`.
        """
        from emdx.report import saving, spreadsheets
        from emdx.results.options import Options
        from emdx.results.presentation import saved_tables

        if self._suffix == ".xlsx":
            content = saved_tables.workbook(fit, tables, raised, Options.of(self.options()), pooling)
        else:
            content = spreadsheets.csv(tables)
        saving.write(self.output, content, source)

    def _save(self, fit: "Fit", tables: Mapping[str, "pd.DataFrame"], source: str | None) -> None:
        """Write the files that --output and --report ask for, with the estimates and the further `tables`."""
        if self.output is not None:
            from emdx.results.options import Options
            from emdx.results.presentation.saved_tables import gathered

            measures, options = words(self.measure), self.options()
            estimates = fit.estimates(measures, **options)
            self._write_tables(fit, *gathered(fit, estimates, measures, Options.of(options), tables), source)
        if self.report is not None:
            from emdx.results.presentation.reporting import write_report

            shown = {name: table for name, table in tables.items() if name not in ("predictions", "curve")}
            write_report(fit, self.report, words(self.measure), self.options(), shown)

    def run(
        self, data: Input, columns: list[str] | None, fitter: Callable[..., "Fit"], more: More, curves: bool = False
    ) -> None:
        """Fit the data file and print the results; with --imputation, fit each imputation and print the pooled results.

        Args:
            data: The file, and how to read it.
            columns: The tests or scores that were named.
            fitter: It takes the keywords of `Input.arguments`, and returns the fit.
            more: It gives the command's own further tables for a fit.
            curves: Whether each column's whole ROC curve will be written, which may be too long for a workbook.
        """
        from emdx.data.opening import as_table
        from emdx.report import spreadsheets

        if not columns and data.subject is None:
            raise DataError(
                "Name a column with --test or --score; or for long form, --subject, --test-column and --result."
            )
        arguments, columns = data.arguments(), columns or []
        may_be_long = self._suffix == ".xlsx" and (self.predict or curves)
        file, arguments["data"] = arguments["data"], data.laid_out(arguments["data"])
        if data.imputation is not None or may_be_long:
            self._check_files(data.file)
            wanted = (
                [data.subject, data.test_column, data.result] if data.subject else [*columns, data.truth, data.count]
            )
            table = as_table(file, wanted, missing=arguments["missing"])
            if data.imputation is not None:
                return self._pool(
                    data, table, lambda imputation: fitter(**arguments | {"data": data.laid_out(imputation)}), more
                )
            arguments["data"] = table = as_table(data.laid_out(table))
            spreadsheets.check_length("predictions", table.rows * self.predict)
            spreadsheets.check_length("curve", sum(table.column(name).nunique() + 1 for name in columns if curves))
        return self.show(data.file, lambda: fitter(**arguments), more)

    def _pool(self, data: Input, table: "Table", fitter: Callable[["Table"], "Fit"], more: More) -> None:
        """Fit each imputation in the table, pool their estimates, and write and print those.

        Flags that ask for more than the estimates are refused after the first fit, before the rest are made.
        """
        from emdx.cli import pooled
        from emdx.data.stacked import split
        from emdx.results.between_fits.pooling import pool

        options, (first, *others), original = self.options(), *split(table, data.imputation)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            fits = [fitter(first)]
            further = [*self.extras(fits[0]), *more(fits[0]), *(["report"] if self.report else [])]
            refuse_unused("with --imputation", typical=self.typical, standard=self.standard)
            if self.interval in ("auto", "logit"):
                refuse_unused("with --imputation", replicates=self.replicates)
            else:
                further.append(f"{self.interval} interval")
            if further:
                raise DataError(
                    f"--imputation pools the estimates alone, with logit intervals, so it gives no "
                    f"{listing(further, 'or').replace('_', ' ')}. Leave that flag out."
                )
            fits += map(fitter, others)
            shared = {
                name: options[name] for name in options.keys() & {"level", "losses", "at", "prevalence", "cutoff"}
            }
            estimates = pool(fits, words(self.measure), **shared)
        if self.output is not None:
            pooling = f"The estimates are pooled over {len(fits)} imputations by Rubin's rules. The first is described."
            self._write_tables(
                fits[0], {"estimates": estimates}, pooled.warnings_of(fits, estimates), data.file, pooling
            )
        pooled.show(fits, estimates, original, options, self.json)

    def show(self, source: str | None, fitter: Callable[[], "Fit"], more: More) -> None:
        """Call `fitter`, write any files, and print the summary and the further tables, as text or as JSON.

        `source` is the data file, if any, which must not be written over. The exit status is 1 if the fit did not
        converge.
        """
        from emdx.report import grids, overview, records, text
        from emdx.results.record import analysis_of

        measures, options = words(self.measure), self.options()
        self._check_files(source)
        with warnings.catch_warnings():
            # They are printed with the results.
            warnings.simplefilter("ignore", FitWarning)
            fit = fitter()
            tables = {name: make() for name, make in {**self.extras(fit), **more(fit)}.items()}
            raised = records.warnings_kept_with(tables.values())
            self._save(fit, tables, source)
            if self.json:
                result = fit.to_dict(measures, **options) | {name: records.of(table) for name, table in tables.items()}
                result["warnings"] += raised
                print(json.dumps(result, indent=2, allow_nan=False))
                if result["warnings"]:
                    print(text.render(overview.cautions(result["warnings"])), file=sys.stderr)
            else:
                labels = analysis_of(fit).labels
                blocks = [block for name in tables for block in grids.section(name, tables[name], self.level, labels)]
                further = text.render([*blocks, *overview.cautions(raised)])
                print(f"{fit.summary(measures, **options)}\n\n{further}".rstrip())
        if not fit.converged:
            raise typer.Exit(1)


def _predictions(fit: "Fit") -> "pd.DataFrame":
    """Each row's probability of each state, for --predict. In long form, a column identifies each subject."""
    from emdx.results.record import analysis_of

    risks = fit.predict().add_prefix("state_")
    if analysis_of(fit).study.layout is None:
        return risks
    return risks.reset_index(names="subject" if risks.index.name in risks.columns else None)
