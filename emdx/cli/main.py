"""The `emdx` command: its subcommands, and how it ends."""

import io
import sys
import textwrap
from collections.abc import Callable
from typing import Annotated

import typer

import emdx
from emdx.cli import commands, meta, plan, prevalence
from emdx.cli.flags import flag
from emdx.cli.help_pages import Contents, Page, page_without
from emdx.core.arguments import whole_number
from emdx.core.phrases import printable
from emdx.errors import DataError, EmdxError, NotIdentifiedError

_FOR_SEVERAL_TESTS = ("--compare", "--combine", "--homogeneity")
_FOR_GROUPS = ("--standard", "--compare-groups")
_FOR_FORMULAS = ("--at", "--typical", "--coefficients")
_FOR_SAMPLING_DESIGNS = ("--cluster", "--weights", "--survey-cluster", "--survey-strata", "--lonely")
_PAGES: dict[Callable[..., None], type[Page]] = {
    commands.verification: page_without("--typical"),
    commands.table: page_without(
        *_FOR_SEVERAL_TESTS, *_FOR_FORMULAS, *_FOR_GROUPS, "--scale", "--predict", "--no-progress"
    ),
    prevalence.prevalence: page_without(*_FOR_SEVERAL_TESTS, "--bounds", "--bias"),
    commands.latent: Page,
    commands.bayes: page_without(*_FOR_SAMPLING_DESIGNS, "--imputation", "--interval", "--replicates", "--homogeneity"),
    commands.roc: page_without("--at", "--typical", "--standard", "--combine", "--best-rule", "--bounds"),
    meta.meta: page_without(
        *_FOR_GROUPS, "--typical", "--predict", "--combine", "--best-rule", "--homogeneity", "--bounds", "--bias"
    ),
    plan.plan: Page,
}

app = typer.Typer(
    cls=Contents,
    rich_markup_mode=None,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command, page in _PAGES.items():
    app.command(cls=page, no_args_is_help=True)(command)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"emdx {emdx.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """How accurate is a diagnostic test when the truth is missing?

    Example:

    emdx dataset hepatic | emdx verification - --test scan --truth disease --count n
    """


@app.command("app", cls=Page)
def in_a_browser(
    port: Annotated[int, flag("Flags", "The port to serve on; 0, the default, is any free one.", metavar="N")] = 0,
    no_browser: Annotated[bool, flag("Flags", "Only print the address.", "--no-browser")] = False,
) -> None:
    """Do the whole analysis in a browser, on this computer only.

    Example:

    emdx app
    """
    from emdx.app.serving import serve

    serve(whole_number("--port", port, 0, 65535), browser=not no_browser)


@app.command(cls=Page)
def dataset(
    name: Annotated[
        str | None, typer.Argument(help="Leave it out to list them, with their sources.", metavar="[NAME]")
    ] = None,
) -> None:
    """Print an example table as CSV.

    Example:

    emdx dataset hepatic > hepatic.csv
    """
    if name is not None:
        print(emdx.datasets.as_csv(name), end="")
        return
    for dataset in emdx.datasets.names():
        print(
            textwrap.fill(
                emdx.datasets.citation(dataset), 80, initial_indent=f"{dataset:15}", subsequent_indent=" " * 15
            )
        )


@app.command(cls=Page)
def info() -> None:
    """Print the versions in use, and the devices that JAX has.

    Example:

    emdx info
    """
    import jax

    from emdx.engine.compute.backends import name_of
    from emdx.report.versions import versions

    for name, version in versions().items():
        print(f"{name:12}{version}")
    for device in jax.devices():
        print(f"{'device':12}{name_of(device)} ({device.device_kind})")


def main() -> None:
    """Run the command. An error of emdx's own is printed without a traceback.

    The exit status is then 2 for bad input or a model that is not identified, and 1 for any other.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A label that the terminal's encoding lacks must not cost the results.
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="emdx")
    except EmdxError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, DataError | NotIdentifiedError) else 1)
