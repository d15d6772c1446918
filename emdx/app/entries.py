"""From what was entered in a draft to its data, its columns and its call. Any refusal goes to the draft's `faults`."""

import re
from dataclasses import replace

import emdx
from emdx.app.calls import Call, Refused
from emdx.app.drafts import Draft
from emdx.app.forms import options, refusals, typed_counts
from emdx.app.forms.analyses import QUESTIONNAIRES, Questionnaire
from emdx.app.forms.columns import ROLES, Columns
from emdx.app.forms.fields import EVERYTHING, Field, Form, Panel, Section
from emdx.app.forms.questions import QUESTIONS

MOST_COLUMNS = 500
SOURCE = Field(
    "source",
    "Your data",
    "choice",
    "grid",
    choices={"grid": "Type the counts", "paste": "Paste cells", "file": "Choose a file"},
)
PASTED = Field("pasted", "Cells from a spreadsheet, with the row of column names", "text")
FILE = "file"
READING = Section(
    options.MISREAD, (Panel("", (options.SHEET, options.FOOTER, options.DECIMAL, options.ENCODING)),), folded=True
)


def takes_a_table(draft: Draft) -> bool:
    return bool(QUESTIONS[draft.question].roles)


def uploaded(name: str, content: bytes) -> emdx.File:
    """A chosen file, under a name that is no path, and that a command would not take for a flag or a home folder."""
    name = "".join(filter(str.isprintable, re.split(r"[/\\]", name)[-1])).strip() or "study"
    return emdx.File(f"./{name}" if name.startswith(("-", "~")) else name, content=content)


def _entered(draft: Draft, form: Form) -> tuple[emdx.File | None, dict[str, str], str]:
    """The data as a file, the roles that they come with, and the name of the field that they came from."""
    source = form.choice(SOURCE)
    if source == "grid":
        typed = typed_counts.table_in(draft.question, form)
        return emdx.File("counts.csv", content=typed.as_csv()), typed.roles, typed_counts.GRID
    decimal, encoding = form.choice(options.DECIMAL), form.choice(options.ENCODING)
    reading = {"decimal": None if decimal == "any" else decimal, "footer": form.count(options.FOOTER, blank=0)}
    if source == "paste":
        if not form.text(PASTED):
            form.refuse(PASTED.name, "Copy the cells in your spreadsheet, and paste them here.")
        content = form.shown(PASTED).encode("utf-8-sig", errors="replace")
        return emdx.File("pasted.tsv", content=content, **reading), {}, PASTED.name  # type: ignore[arg-type]
    if draft.upload is None:
        form.refuse(FILE, "Choose a file.")
        return None, {}, FILE
    reading |= {"sheet": form.text(options.SHEET) or None, "encoding": None if encoding == "any" else encoding}
    return replace(draft.upload, **reading), {}, FILE  # type: ignore[arg-type]


def notes_on(draft: Draft) -> list[str]:
    """Sentences on how the draft's data were read."""
    notes = [note.replace("with --encoding", f"under “{options.MISREAD}” in step 2") for note in draft.preview.notes]
    if draft.data and (left_out := draft.data.footer):
        notes.append(f"As you asked, {left_out} {'row was' if left_out == 1 else 'rows were'} left out at the end.")
    return notes


def read_data(draft: Draft) -> None:
    """Read what was typed, pasted or chosen. If it cannot be read, the draft is left with no data."""
    if not takes_a_table(draft):
        return
    form = Form(draft.answers)
    file, draft.presets, field = _entered(draft, form)
    draft.faults = form.faults
    if file is not None and file == draft.data and not form.faults:
        return
    draft.stop()
    draft.data = draft.preview = None
    if form.faults:
        return
    try:
        preview = emdx.preview(file)
    except emdx.DataError as error:
        offered = [] if field == typed_counts.GRID else [each.name for each in READING.fields]
        message, remedy = refusals.reworded(str(error), offered)
        # A setting that does not suit the file is itself the fault.
        unsuited = (each.name for each in READING.fields if each.name in str(error) and form.text(each) != each.default)
        form.refuse(remedy or next(unsuited, field), message)
        return
    if len(preview.columns) > MOST_COLUMNS:
        form.refuse(
            field,
            f"There are {len(preview.columns):,} columns, and the limit here is {MOST_COLUMNS}. Keep those that you "
            "need.",
        )
        return
    draft.data, draft.preview = file, preview


def questionnaire_of(draft: Draft) -> Questionnaire:
    form = Form(draft.answers)
    previews = draft.preview.columns if takes_a_table(draft) else ()
    columns = Columns.of(draft.question, previews, form, draft.presets)
    return QUESTIONNAIRES[draft.question](form, columns, draft.data)


def call_of(draft: Draft) -> Call | None:
    """The call that the draft makes; or None, with its faults."""
    asked = questionnaire_of(draft)
    asked.columns.check(draft.question, asked.form)
    call = asked.call()
    draft.faults = asked.form.faults
    return None if draft.faults else call


def faults_for(draft: Draft, refused: Refused) -> dict[str, str]:
    """A refusal of the library's, beside the column that it first names, or else beside its remedy."""
    asked = questionnaire_of(draft)
    fields = [field.name for section in asked.sections() for field in section.fields]
    elsewhere = [field.name for field in READING.fields] if asked.columns.every and not draft.presets else []
    message, remedy = refusals.reworded(
        refused.message, [*fields, *elsewhere], [each.name for each in asked.columns.used]
    )
    named = {refused.message.find(repr(column.name)): column.field.name for column in asked.columns.used}
    named.pop(-1, None)
    if named and not refused.unidentified:
        return {named[min(named)]: message}
    if remedy in fields:
        return {remedy: message}
    otherwise = typed_counts.GRID if draft.question == "table" else ROLES if takes_a_table(draft) else EVERYTHING
    return {otherwise: message}
