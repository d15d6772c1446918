"""`emdx plan`: the precision, power, sample size and allocation of verification for a planned study."""

import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import emdx
from emdx.cli.cache import cache_compiled_code
from emdx.cli.flags import assignments, flag, numbers, words
from emdx.core.arguments import refuse_unused
from emdx.errors import DataError


def plan(
    *,
    prevalence: Annotated[float, flag("Design", "The proportion who are diseased.", metavar="X")],
    tests: Annotated[list[str], flag("Design", "A test's accuracy, as scan=0.85,0.80.", "--test", metavar="SPEC")],
    verification: Annotated[
        list[str] | None,
        flag("Design", "A pattern's proportion verified, as 1,0=0.4; or one proportion for all.", metavar="SPEC"),
    ] = None,
    covariance: Annotated[
        list[str] | None, flag("Design", "In the diseased and the healthy, as a:b=0.05,0.01.", metavar="SPEC")
    ] = None,
    reference: Annotated[str | None, flag("Design", "An imperfect reference's accuracy.", metavar="SE,SP")] = None,
    n: Annotated[
        list[int] | None, flag("Question", "Simulate this many subjects; repeat for more.", "--n", metavar="N")
    ] = None,
    width: Annotated[
        float | None, flag("Question", "Find the sample size for this interval width.", metavar="X")
    ] = None,
    power: Annotated[float | None, flag("Question", "Find the sample size for this power.", metavar="X")] = None,
    allocate: Annotated[
        float | None, flag("Question", "Whom to verify, if only this proportion can be.", metavar="X")
    ] = None,
    measure: Annotated[str, flag("Question", "The measure (sensitivity).", metavar="NAME")] = "sensitivity",
    of: Annotated[str | None, flag("Question", "Of this test, or of the difference of a,b.", metavar="TEST")] = None,
    null: Annotated[float | None, flag("Question", "The value that power is against.", metavar="X")] = None,
    alpha: Annotated[float, flag("Simulation", "One minus the confidence level (0.05).", metavar="X")] = 0.05,
    interval: Annotated[str, flag("Simulation", "auto, profile, logit or wald.", metavar="NAME")] = "auto",
    losses: Annotated[
        str, flag("Simulation", "The cost of a false negative and a false positive (1,1).", metavar="FN,FP")
    ] = "1,1",
    add: Annotated[float, flag("Simulation", "Put this in every cell before fitting.", metavar="X")] = 0,
    replicates: Annotated[int, flag("Simulation", "Simulated studies (2000).", metavar="N")] = 2000,
    seed: Annotated[int, flag("Simulation", "The seed (0).", metavar="N")] = 0,
    plot: Annotated[
        str | None, flag("Results", "Plot power or width against --n: .png, .svg or .pdf.", metavar="FILE")
    ] = None,
    as_json: Annotated[bool, flag("Results", "Print JSON, and nothing else.", "--json")] = False,
) -> None:
    """Plan a study: precision, power, sample size, and whom to verify.

    Example:

    emdx plan --prevalence 0.1 --test scan=0.85,0.80 --verification 1=0.9 --verification 0=0.2 --n 1000 --allocate 0.3
    """
    import pandas as pd

    from emdx.report import grids, records, text

    if not n and width is None and power is None and allocate is None:
        raise DataError("Ask a question: --n, --width, --power or --allocate.")
    if plot is not None and (not n or Path(plot).suffix.lower() not in (".png", ".svg", ".pdf")):
        raise DataError("--plot needs some --n, and a file that ends in .png, .svg or .pdf.")
    if reference is not None:
        cache_compiled_code()
    design = emdx.Design(
        prevalence,
        _numbers_by_name("--test", tests, "scan=0.85,0.80"),
        verification=_rates(verification),
        covariance=_numbers_by_name("--covariance", covariance, "a:b=0.05,0.01"),
        reference=numbers("--reference", reference),
    )
    about: dict[str, Any] = {"test": words([of] if of else None), "losses": numbers("--losses", losses)}
    shared: dict[str, Any] = about | {"interval": interval, "add": add, "replicates": replicates, "seed": seed}
    precision: dict[str, Any] = {**shared, "level": 1 - alpha}
    testing: dict[str, Any] = {**shared, "alpha": alpha, "null": null}
    tested = null is not None or (len(about["test"] or tests) == 2 and measure != "prevalence")
    tables = {}
    if n:
        tables["evaluation"] = pd.concat(
            {size: design.evaluate(size, measure, **precision) for size in n}, names=["n"]
        ).reset_index(0)
    if n and tested:
        tables["power"] = pd.DataFrame([{"n": size, **asdict(design.power(size, measure, **testing))} for size in n])
    if width is not None or power is not None:
        size = design.sample_size(measure, width=width, power=power, **testing)
        tables["sample_size"] = pd.DataFrame([{"n": int(size), **vars(size)}])
    elif not n:
        refuse_unused("with --allocate alone", null=null)
    if allocate is not None:
        best = design.allocate(measure, allocate, **about)
        results = [",".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in best.verification]
        tables["allocation"] = pd.DataFrame(
            {"results": results, "verify": best.verification.values(), "gain": best.gain}
        )
    if plot is not None:
        _save(design, plot, measure, n, **({"kind": "power"} | testing if tested else precision))
    if as_json:
        print(json.dumps({"format": 1} | {name: records.of(table) for name, table in tables.items()}, indent=2))
    else:
        print(text.render(grids.plan(tables, measure, replicates)))


def _numbers_by_name(name: str, items: list[str] | None, example: str) -> dict[str, Any]:
    """The NAME=X,Y items of the repeated flag `name`, as a list of numbers for each name."""
    return {key: numbers(name, value) for key, value in assignments(name, items, example).items()}


def _rates(items: list[str] | None) -> Any:
    """The argument `verification=` of `Design`: one proportion verified, a dict of them by pattern, or None."""

    def one(text: str) -> Any:
        probabilities = numbers("--verification", text) or []
        return probabilities[0] if len(probabilities) == 1 else tuple(probabilities)

    if items and len(items) == 1 and "=" not in items[0]:
        return one(items[0])
    return {
        one(pattern): one(rate) for pattern, rate in assignments("--verification", items, "1,0=0.4").items()
    } or None


def _save(design: Any, path: str, measure: str, sizes: Any, **options: Any) -> None:
    """Write the design's plot of a measure against the sample `sizes`, in the format of the path's suffix."""
    from matplotlib.figure import Figure

    from emdx.report import saving

    saving.check_target(path, None)
    picture = io.BytesIO()
    ax = Figure(figsize=(6.8, 4), layout="constrained").subplots()
    design.plot(measure, sizes, ax=ax, **options).savefig(picture, format=Path(path).suffix[1:].lower(), dpi=150)
    saving.write(path, picture.getvalue(), None)
