"""The app's pages: the question, the data, the columns and the result."""

import io
from collections.abc import Collection
from pathlib import PurePosixPath
from typing import IO, Any

from flask import (
    Blueprint,
    Flask,
    Request,
    abort,
    current_app,
    g,
    redirect,
    render_template,
    request,
    send_file,
    url_for,
)
from flask.typing import ResponseReturnValue as Response
from jinja2 import StrictUndefined
from werkzeug.exceptions import HTTPException

import emdx
from emdx.app import as_command, as_python, entries, examples, guards, prior_curve
from emdx.app.calls import REPORT, WORKBOOK, Downloads, Refused
from emdx.app.drafts import KEPT_HOURS, MOST_STUDIES, Draft, Drafts
from emdx.app.forms import typed_counts
from emdx.app.forms.fields import Form
from emdx.app.forms.knowledge import Knowledge
from emdx.app.forms.questions import LISTED, QUESTIONS
from emdx.app.jobs import Runner
from emdx.app.worker import STAGES

_PATIENCE_SECONDS = 2.0
"""How long a page waits for its result before it shows progress."""
_MOST_FIELDS = 50_000
_REPORT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'self'"

start = Blueprint("start", __name__)
study = Blueprint("study", __name__, url_prefix="/study/<id>")


class _InMemory(Request):
    """A request whose files are never put in a temporary file."""

    def _get_file_stream(self, *args: Any, **kwargs: Any) -> IO[bytes]:
        return io.BytesIO()


def create(drafts: Drafts, runner: Runner) -> Flask:
    """The pages, with no guard. They must be served through `guards.Guard`."""
    app = Flask("emdx.app")
    app.request_class = _InMemory
    app.config.update(MAX_FORM_MEMORY_SIZE=guards.MOST_BYTES, MAX_FORM_PARTS=_MOST_FIELDS, DRAFTS=drafts, RUNNER=runner)
    app.jinja_options = {"undefined": StrictUndefined, "trim_blocks": True, "lstrip_blocks": True}
    app.jinja_env.globals.update(
        questions=QUESTIONS,
        listed=LISTED,
        version=emdx.__version__,
        curve_for=prior_curve.curve_for,
        kept_hours=KEPT_HOURS,
        most_studies=MOST_STUDIES,
    )
    app.register_blueprint(start)
    app.register_blueprint(study)
    app.register_error_handler(
        HTTPException, lambda error: (render_template("error.html", code=error.code), error.code)
    )
    return app


def _to(page: str, draft: Draft) -> Response:
    return redirect(url_for(f"study.{page}", id=draft.id), 303)


def _last_form(draft: Draft) -> str:
    """The page from which the draft's analysis is run."""
    return "columns" if entries.takes_a_table(draft) and draft.data is not None else "data"


def _run(draft: Draft) -> Response:
    """Start the draft's analysis, unless that very one has been started; or go back to what is wrong."""
    if (entries.takes_a_table(draft) and draft.data is None) or (call := entries.call_of(draft)) is None:
        return _to(_last_form(draft), draft)
    if draft.job is None or draft.job.call != call:
        draft.stop()
        draft.job = current_app.config["RUNNER"].start(call)
    return _to("result", draft)


def _question_in_form(offered: Collection[str]) -> str:
    question = request.form.get("example") or request.form.get("question", "")
    return question if question in offered else abort(400)


# ---- Before there is a study


@start.get("/")
def home() -> Response:
    return render_template("question.html", draft=None)


@start.post("/")
def begin() -> Response:
    drafts, question = current_app.config["DRAFTS"], _question_in_form(LISTED)
    if "example" in request.form:
        return _run(drafts.add(examples.draft_for(question)))
    return _to("data", drafts.add(Draft(question)))


@start.get("/prior")
def prior() -> Response:
    """The curve of the opinion in the query, as a part of a page."""
    statement = Knowledge("prevalence").statement
    answers = {field.name: value for field, value in zip(statement, request.args.getlist("part"), strict=False)}
    return render_template("curve.html", curve=prior_curve.curve_for(statement, answers))


# ---- A study's pages


@study.url_value_preprocessor
def _find_the_draft(endpoint: str | None, values: dict[str, Any] | None) -> None:
    g.draft = current_app.config["DRAFTS"].get((values or {}).pop("id")) or abort(410)


def _shown(template: str, **content: Any) -> str:
    draft = g.draft
    return render_template(template, draft=draft, form=Form(draft.answers, draft.faults), **content)


def _save() -> str:
    """Keep what the form holds, and return where it asks to go. A ticked box follows a hidden field of its name."""
    g.draft.answers |= {name: values[-1] for name, values in request.form.lists() if name != "go"}
    g.draft.faults = {}
    return request.form.get("go", "next")


@study.get("/question")
def question() -> Response:
    return _shown("question.html")


@study.post("/question")
def change_question() -> Response:
    draft = g.draft
    if (chosen := _question_in_form(QUESTIONS)) != draft.question:
        draft.stop()
        draft.question, draft.faults = chosen, {}
        if chosen == "complete":
            draft.answers[entries.SOURCE.name] = "file"
        # Typed counts stand for another table now. A file is as it was.
        if draft.presets:
            draft.data = draft.preview = None
    return _to("data", draft)


@study.get("/data")
def data() -> Response:
    draft = g.draft
    grid = typed_counts.grid_for(draft.question, Form(draft.answers))
    if not entries.takes_a_table(draft):
        return _shown("numbers.html", grid=grid, sections=entries.questionnaire_of(draft).sections())
    return _shown("data.html", grid=grid, entries=entries, guards=guards)


@study.post("/data")
def enter_data() -> Response:
    draft, before = g.draft, g.draft.data
    go = _save()
    if (file := request.files.get(entries.FILE)) and file.filename:
        draft.upload = entries.uploaded(file.filename, file.read())
    if go == "stay":
        return _to("data", draft)
    entries.read_data(draft)
    draft.credit = draft.credit if draft.data is before and entries.takes_a_table(draft) else ""
    if go == "question":
        draft.faults = {}
        return _to(go, draft)
    return _to(_last_form(draft), draft) if entries.takes_a_table(draft) and go != "result" else _run(draft)


@study.get("/columns")
def columns() -> Response:
    if _last_form(g.draft) != "columns":
        return _to("data", g.draft)
    asked = entries.questionnaire_of(g.draft)
    return _shown(
        "columns.html", columns=asked.columns.every, sections=asked.sections(), notes=entries.notes_on(g.draft)
    )


@study.post("/columns")
def choose_columns() -> Response:
    go = _save()
    return _to({"stay": "columns"}.get(go, go), g.draft) if go in ("stay", "data", "question") else _run(g.draft)


@study.get("/result")
def result() -> Response:
    draft = g.draft
    if (job := draft.job) is None:
        return _to(_last_form(draft), draft)
    if not job.done.wait(_PATIENCE_SECONDS):
        return _shown("progress.html", job=job, stages=STAGES)
    if not isinstance(job.outcome, Downloads):
        if isinstance(job.outcome, Refused):
            draft.faults, draft.job = entries.faults_for(draft, job.outcome), None
        return _to(_last_form(draft), draft)
    code = {"python": as_python.program(job.call), "command": as_command.command(job.call)}
    return _shown("result.html", job=job, back=_last_form(draft), has_data="data" in job.call.arguments, **code)


@study.get("/progress")
def progress() -> Response:
    if (job := g.draft.job) is None or job.done.wait(0.5):
        return {"done": True}
    return {"done": False, "stage": job.stage, "words": STAGES[job.stage], "seconds": job.seconds}


@study.post("/cancel")
def cancel() -> Response:
    g.draft.stop()
    return _to(_last_form(g.draft), g.draft)


@study.post("/forget")
def forget() -> Response:
    current_app.config["DRAFTS"].forget(g.draft)
    return redirect(url_for("start.home"), 303)


def _results(run: str) -> Downloads:
    """The results of that run. Another tab may have run the study again, and its results are not this page's."""
    job = g.draft.job
    return job.outcome if job is not None and job.id == run and isinstance(job.outcome, Downloads) else abort(409)


@study.get("/<run>/report")
def report(run: str) -> Response:
    return _results(run).page.encode(errors="backslashreplace"), {"Content-Security-Policy": _REPORT_POLICY}


@study.get("/<run>/download/<any(page, workbook, figures, data):what>")
def download(run: str, what: str) -> Response:
    results, file = _results(run), g.draft.data
    files = {
        "page": (REPORT, results.page.encode(errors="backslashreplace")),
        "workbook": (WORKBOOK, results.workbook),
        "figures": ("emdx-figures.zip", results.figures),
        **({"data": (PurePosixPath(file.path).name, file.content)} if file else {}),
    }
    name, content = files.get(what) or abort(404)
    response = send_file(io.BytesIO(content), "application/octet-stream", as_attachment=True, download_name=name)
    response.headers["Cache-Control"] = "no-store"
    return response
