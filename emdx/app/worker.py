"""What a worker process does: it runs calls, and sends back their stages and their results."""

import base64
import io
import multiprocessing
import os
import re
import signal
import threading
import traceback
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import emdx
from emdx.app.calls import Call, Downloads, Refused

STAGES = (
    "Waiting for another analysis to finish",
    "Fitting the model",
    "Finding the intervals",
    "Making the further tables",
    "Drawing the report",
)
_FIGURE = re.compile(r'<a download="(figure-\d+\.\w+)" href="data:[^,"]+,([^"]+)"')
_OUR_FAULT = (
    "emdx met a fault of its own, and not one in your data. Its details are in the window where the app was started. "
    "Please report them."
)


def serve(pipe: Any) -> None:
    """Run each call that comes, until the server has gone."""
    # The terminal sends Ctrl+C to every process, and it is the server that ends this one.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_the_server, daemon=True).start()
    # They are shown in the report.
    warnings.simplefilter("ignore", emdx.FitWarning)
    _load_libraries(pipe)
    with suppress(EOFError, OSError):
        while True:
            pipe.send(outcome_of(pipe.recv(), pipe.send))


def _end_with_the_server() -> None:
    if server := multiprocessing.parent_process():
        server.join()
        os._exit(0)


def _load_libraries(pipe: Any) -> None:
    """Analyse a small table while nobody is waiting, so that the first real one is quick."""
    fit = emdx.two_by_two(tp=9, fp=2, fn=3, tn=20)
    for step in (fit.to_xlsx, lambda: emdx.fit_latent, fit.to_html):
        if not pipe.poll():
            step()


def outcome_of(call: Call, reached: Callable[[int], None]) -> Downloads | Refused:
    """Run the call. `reached` is given the place in `STAGES` of each stage as it starts."""
    try:
        page, workbook = (_planned if call.function == "Design" else _fitted)(call, reached)
    except emdx.EmdxError as error:
        return Refused(str(error), isinstance(error, emdx.NotIdentifiedError))
    except Exception:
        traceback.print_exc()
        return Refused(_OUR_FAULT)
    return Downloads(page, workbook, _figures_of(page))


def _fitted(call: Call, reached: Callable[[int], None]) -> tuple[str, bytes]:
    fit = getattr(emdx, call.function)(**call.arguments)
    reached(2)
    # The fit remembers this table, so the report does not wait for it again.
    fit.estimates(**call.options)
    reached(3)
    tables = {
        name: getattr(fit if step.score is None else fit.score(step.score), step.method)(**step.arguments)
        for name, step in call.tables.items()
    }
    reached(4)
    return fit.to_html(tables=tables, **call.options), fit.to_xlsx(tables=tables, **call.options)


def _planned(call: Call, reached: Callable[[int], None]) -> tuple[str, bytes]:
    from emdx.app import plan_report

    design = emdx.Design(**call.arguments)
    size = design.sample_size(**call.options)
    reached(4)
    return plan_report.made(call, design, size)


def _figures_of(page: str) -> bytes:
    """A zip file of the figures that a report offers to save."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in _FIGURE.findall(page):
            archive.writestr(name, base64.b64decode(content))
    return packed.getvalue()
