"""A page's fields, and the reading of what was typed in them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Literal

EVERYTHING = "whole-form"
"""Stands for a field's name, in a refusal that concerns no one field."""
_NUMBER = re.compile(r"[+-]?(\d{1,15}([.,]\d{0,15})?|[.,]\d{1,15})", re.ASCII)
_THOUSAND_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COUNT = re.compile(r"\d{1,12}", re.ASCII)


@dataclass(frozen=True)
class Field:
    """One input. A "choice" has `choices`, by value, and must be made if its `default` is none of them.

    `when` is another field's name and some of its values. This field applies only while that one has one of them.
    A change to a field that `refreshes` changes which other fields there are.
    """

    name: str
    label: str
    kind: Literal["text", "number", "choice", "tick"] = "number"
    default: str = ""
    help: str = ""
    choices: Mapping[str, str] = field(default_factory=dict)
    when: tuple[str, ...] = ()
    refreshes: bool = False


@dataclass(frozen=True)
class Panel:
    """Some fields under a title. The fields of an expert's `opinion` are drawn as a curve."""

    title: str
    fields: tuple[Field, ...]
    text: str = ""
    opinion: tuple[Field, ...] = ()


@dataclass(frozen=True)
class Section:
    """Some panels under a heading. One that is `folded` is closed, unless a field in it was changed or refused."""

    heading: str
    panels: tuple[Panel, ...]
    text: str = ""
    folded: bool = False

    @property
    def fields(self) -> list[Field]:
        return [each for panel in self.panels for each in (*panel.fields, *panel.opinion)]


def key_for(*things: object) -> str:
    """A part of a field's name that stands for a user's column or label, and holds none of its text."""
    return sha256(ascii(things).encode()).hexdigest()[:12]


@dataclass
class Form:
    """Reads fields from the `answers`. What cannot be read gets a message in `faults`, and a stand-in value."""

    answers: Mapping[str, str]
    faults: dict[str, str] = field(default_factory=dict)

    def refuse(self, name: str, message: str) -> None:
        """Put a message beside the field of this name, unless it has one already."""
        self.faults.setdefault(name, message)

    def shown(self, field: Field) -> str:
        """The field's value, as the page shows it."""
        value = self.answers.get(field.name, field.default)
        return field.default if field.kind == "choice" and value not in field.choices else value

    def touches(self, section: Section) -> bool:
        """Whether any of the section's fields was changed or refused."""
        unticked = {"no": ""}
        return any(
            each.name in self.faults or unticked.get(self.shown(each), self.shown(each)) != each.default
            for each in section.fields
        )

    def text(self, field: Field) -> str:
        return self.shown(field).strip()

    def ticked(self, field: Field) -> bool:
        return self.text(field) == "yes"

    def choice(self, field: Field) -> str:
        if self.shown(field) not in field.choices:
            self.refuse(field.name, "Choose one.")
        return self.shown(field)

    def count(self, field: Field, blank: int | None = None) -> int:
        """A whole number from 0 up. An empty field is refused, unless it stands for `blank`."""
        text = self.text(field)
        if not text and blank is not None:
            return blank
        if _COUNT.fullmatch(text):
            return int(text)
        self.refuse(field.name, "Write a whole number, in digits only." if text else "Fill this in, even if it is 0.")
        return 0

    def number(self, field: Field) -> float:
        """A number, with a decimal point or a decimal comma."""
        text = self.text(field)
        if _THOUSAND_OR_DECIMAL.fullmatch(text):
            self.refuse(field.name, "This comma could mark thousands or decimals. Leave it out, or write a point.")
        elif _NUMBER.fullmatch(text):
            return float(text.replace(",", "."))
        self.refuse(field.name, "Write a number, such as 35 or 0.5.")
        return 0.0

    def proportion(self, field: Field, ends: bool = False) -> float:
        """A proportion, written as 0.9 or as 90%. It may be 0 or 1 only if `ends`."""
        text = self.text(field)
        digits = text.removesuffix("%").strip()
        if _NUMBER.fullmatch(digits):
            # In the exponent, so that 7% is exactly what 0.07 is.
            value = float(digits.replace(",", ".") + ("e-2" if text.endswith("%") else ""))
            if 0 < value < 1 or (ends and value in (0, 1)):
                return value
        span = "from 0 to 100%" if ends else "above 0 and below 100%"
        self.refuse(field.name, f"This must be {span}. Write a proportion such as 0.9, or a percentage such as 90%.")
        return 0.5
