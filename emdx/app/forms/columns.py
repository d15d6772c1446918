"""A table's columns with the roles that the user gave them, and the formulas that they make."""

import keyword
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from emdx.app.forms.fields import Field, Form, key_for
from emdx.app.forms.questions import QUESTIONS

ROLES = "roles"
"""Stands for a field's name, in a refusal that concerns the roles as a whole."""
COUNTS_OF_A_STUDY = ("tp", "fp", "fn", "tn", "unverified_positive", "unverified_negative")
_UNUSED = "unused"
_ROLE_BY_NAME = {
    **dict.fromkeys(("n", "count", "counts", "freq", "frequency"), "count"),
    **{name: name for name in (*COUNTS_OF_A_STUDY, "study")},
}
"""The only roles that are guessed. A column of counts that went unused would give a wrong number without a word."""


@dataclass(frozen=True)
class AssignedColumn:
    """A column of `emdx.preview`, with the `field` that chooses its role, and that `role`."""

    preview: Any
    key: str
    field: Field
    role: str

    @property
    def name(self) -> str:
        return str(self.preview.name)


@dataclass(frozen=True)
class Columns:
    """All of a table's columns, in order."""

    every: Sequence[AssignedColumn]

    @classmethod
    def of(cls, question: str, previews: Sequence[Any], form: Form, presets: Mapping[str, str]) -> "Columns":
        """The columns with their roles. Until one is chosen, it is as for another question, or else as in `presets`."""
        choices = {_UNUSED: "Not used", **{name: role.words for name, role in QUESTIONS[question].roles.items()}}
        seen: Counter[str] = Counter()
        every = []
        for preview in previews:
            name = str(preview.name)
            seen[name] += 1
            key = key_for(name, seen[name])
            elsewhere = (form.answers.get(f"role-{other}-{key}") for other in QUESTIONS if other != question)
            candidates = [presets.get(name), *elsewhere, _ROLE_BY_NAME.get(name.casefold())]
            default = next((role for role in candidates if role and role in QUESTIONS[question].roles), _UNUSED)
            field = Field(f"role-{question}-{key}", name, "choice", default, choices=choices, refreshes=True)
            every.append(AssignedColumn(preview, key, field, form.shown(field)))
        return cls(every)

    def having(self, *roles: str) -> list[AssignedColumn]:
        return [column for column in self.every if column.role in roles]

    def names(self, *roles: str) -> list[str]:
        return [column.name for column in self.having(*roles)]

    def name(self, role: str) -> str | None:
        return next(iter(self.names(role)), None)

    @property
    def used(self) -> list[AssignedColumn]:
        return [column for column in self.every if column.role != _UNUSED]

    @property
    def unused(self) -> list[AssignedColumn]:
        return self.having(_UNUSED)

    def check(self, question: str, form: Form) -> None:
        """Refuse a role that is needed and not given, or that is given to too many columns."""
        roles = QUESTIONS[question].roles
        if lacking := [f"“{role.words}”" for name, role in roles.items() if role.needed and not self.having(name)]:
            form.refuse(ROLES, f"Choose a column for {', and one for '.join(lacking)}.")
        for name, role in roles.items():
            for column in self.having(name)[1:] if role.single else []:
                form.refuse(column.field.name, f"Only one column can have this role, and “{self.name(name)}” has it.")

    def formula(self, form: Form) -> str | None:
        """The formula of the covariates and of any random effect; or None if there are none."""
        return " + ".join(_term(column, form) for column in self.having("number", "category", "herd")) or None


def _term(column: AssignedColumn, form: Form) -> str:
    """A column as a term. A formula is run as Python, so a name that could leave its backticks is refused."""
    name, numeric = column.name, column.preview.numeric
    as_categories = column.role == "category" and numeric
    # formulaic takes these two for the intercept and for "every column", even in backticks.
    unsafe = name in ("", "1", ".") or not name.isprintable() or bool(set(name) & set("`\\"))
    # Inside C(), a name is a part of Python code.
    if unsafe or (as_categories and (set(name) & set("'\"") or keyword.iskeyword(name) or name == "C")):
        form.refuse(
            column.field.name, "A column with this name cannot have this role. Rename it, in letters and digits."
        )
        return "1"
    if column.role == "number" and not numeric:
        form.refuse(column.field.name, "This column holds words. Choose “A covariate: categories”.")
    spelled = name if name.isascii() and name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
    if column.role == "herd":
        return f"(1 | {spelled})"
    return f"C({spelled})" if as_categories else spelled
