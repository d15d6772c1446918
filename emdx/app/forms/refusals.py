"""The library's refusals, reworded for the page and put beside the field that they concern.

A refusal gives a cause, and then remedies that name Python arguments and flags. The cause is kept. Each remedy gives
way to what does the same on this page, if anything does.
"""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from emdx.app.forms import knowledge, labels, options
from emdx.app.forms.fields import Field
from emdx.app.forms.questions import QUESTIONS

_CODE = re.compile(
    r"\b[a-z_]+=|--[a-z][a-z-]*|\bfit_[a-z]+|\bcompare_models|\bemdx\.\w+|\(emdx \w+\)|\b\w+\((?=[)\0\w`])"
)
"""Matches an argument with its =, a flag, a function, a command or a call."""
_QUOTED = re.compile(r"""(?<!\w)('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")
_SENTENCE_END = re.compile(r"(?<=[.?]) +(?=[A-Z0-9'\"\0])|(?<=[.?]) +(?=emdx|--|[a-z]+[_=(])")
_CLAUSE_END = re.compile(r"(?=[;:] |, (?:so|or|but|and|which|with|as in) )")
_HIDDEN = re.compile(r"\0(\d+)\0")
_NO_CAUSE = "emdx cannot analyse these data with these choices."
_TERMS = {
    "fit_verification": "this analysis",
    "fit_prevalence": "this analysis",
    "fit_roc": "this analysis",
    "truth=": "a gold standard",
    "pool_size=": "a pool's size",
    "population=": "the role of a group",
    "tested=": "a column of how many were tested",
    "covariates=": "a covariate",
    "test=": "the role “Which test the row is of”",
    "dependence=": "tests that are not independent",
    "known=": "an exact value",
    "validation=": "a validation study",
    "shrink=True": "one distribution for the readers",
    "sheet=": "a sheet's name",
    "encoding=": "an encoding",
    "footer=": "a number of rows to leave out",
    "bounds()": "the table of bounds",
}
"""The page's words for the code that a cause may be stated in."""
_TERM = re.compile(rf"\b(?:{'|'.join(map(re.escape, _TERMS))})(?![\w\0(\[{{])")
_OF_FORMULAS = {
    r"\b(?:prevalence|covariates)=\0\d+\0": "the covariates",
    r"\bC\(`?([^`)]+)`?\)": r"\1",
    r"Drop a term, or merge categories": "Leave out a covariate, or merge categories in your data",
}
"""The user chose columns, and has seen no formula."""


class Remedy(NamedTuple):
    """What to do on the page. It is offered only if the page has a field whose name starts with `field`."""

    words: str
    field: str


def _tick(field: Field) -> Remedy:
    return Remedy(f"You can tick “{field.label}”, under “{options.MORE}”.", field.name)


def _of_the_file(field: Field, verb: str = "Set") -> Remedy:
    return Remedy(f"{verb} “{field.label}”, under “{options.MISREAD}” in step 2.", field.name)


_LABELS = Remedy(f"Check each label under “{labels.HEADING}”.", "label-")
_KNOWLEDGE = Remedy(
    f"Say more about the tests under “{knowledge.HEADING}”, or add a test or a population.", "dependent-"
)
_REMEDIES = {
    "sheet": _of_the_file(options.SHEET),
    "footer": _of_the_file(options.FOOTER, "To leave out rows that end the file, put their number in"),
    "decimal": _of_the_file(options.DECIMAL),
    "encoding": _of_the_file(options.ENCODING),
    "incomplete": _tick(options.DROP),
    "partial": _tick(options.PARTIAL),
    "lonely": _tick(options.LONELY),
    "shrink": _tick(options.SHRINK),
    # Only the page for partial verification has bounds.
    "fit_latent": Remedy(
        f"Choose the question “{QUESTIONS['latent'].title}”, which can take both a gold standard and missing results.",
        options.BOUNDS.name,
    ),
    "structure": Remedy(f"Choose a simpler model under “{options.MORE}”.", options.STRUCTURE.name),
    **dict.fromkeys(("levels", "missing", "positive", "censored"), _LABELS),
    **dict.fromkeys(("known", "validation", "priors", "fit_bayes"), _KNOWLEDGE),
}


def _outside_quotes(message: str) -> tuple[str, list[str]]:
    """The message with a number in place of each quoted name or value, which is the user's own text; and those."""
    quoted: list[str] = []

    def hide(match: re.Match[str]) -> str:
        quoted.append(match[0])
        return f"\0{len(quoted) - 1}\0"

    return _QUOTED.sub(hide, message.replace("\0", "")), quoted


def _plain_sentences(message: str) -> Iterator[str]:
    """Yield the sentences with no code in them; and of the first, which has the cause, what comes before any code."""
    first, *others = _SENTENCE_END.split(message)
    in_words = _TERM.sub(lambda found: _TERMS[found[0]], first)
    clauses = _CLAUSE_END.split(in_words[0].upper() + in_words[1:] if _TERM.match(first) else in_words)
    plain = next((place for place, clause in enumerate(clauses) if _CODE.search(clause)), len(clauses))
    yield "".join(clauses[:plain]).removesuffix(".") + "." if plain else _NO_CAUSE
    for sentence in others:
        # "Otherwise" would lean on a sentence that has gone.
        if not _CODE.search(sentence) and not sentence.startswith(("Otherwise", "Or ")):
            yield sentence
        elif fill := re.match(r"(Fill these in|Correct (?:it|the data|their names))\b", sentence):
            yield f"{fill[1]} in your data."


def reworded(message: str, fields: Collection[str], columns: Collection[str] = ()) -> tuple[str, str | None]:
    """The message in the page's terms, and the name of any field that is its remedy.

    `fields` are the names of the page's fields. `columns` are the user's own, so that "test=1" is not taken for code.
    """
    text, quoted = _outside_quotes(message)
    for pattern, words in _OF_FORMULAS.items():
        text = re.sub(pattern, words, text)
    for name in columns:
        text = re.sub(rf"(?<!\w){re.escape(name)}=(?=\w)", lambda found: f"{found[0][:-1]} is ", text)
    mentioned = [found.strip("-=") for found in _CODE.findall(text)]
    remedies = [_REMEDIES[name] for name in mentioned if name in _REMEDIES]
    remedies += [_tick(options.ERROR_CELLS)] if "#N/A" in message else []
    # A setting that has no effect is itself the fault.
    offered = (
        {}
        if "no effect" in text
        else {remedy.words: name for remedy in remedies for name in sorted(fields) if name.startswith(remedy.field)}
    )
    plain = " ".join([*_plain_sentences(text), *offered])
    exact = next((remedy.field for remedy in remedies if remedy.field in fields), None)
    return _HIDDEN.sub(lambda found: quoted[int(found[1])], plain), exact
