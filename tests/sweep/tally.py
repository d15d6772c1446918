"""What ran, what was refused, and what went wrong."""

import traceback
import warnings
from collections import Counter
from dataclasses import dataclass, field

import emdx

REFUSED = object()
FAILED = object()


@dataclass
class Tally:
    """`ran` and `refused` are counted by (section, item). `notes` are the refusals' own words."""

    ran: Counter = field(default_factory=Counter)
    refused: Counter = field(default_factory=Counter)
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __iadd__(self, other):
        self.ran += other.ran
        self.refused += other.refused
        self.faults += other.faults
        self.notes += other.notes
        return self

    def attempt(self, label, action):
        """What the action gives; or REFUSED if emdx refuses it on purpose; or FAILED for any other exception."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", RuntimeWarning)
            try:
                return action()
            except emdx.EmdxError as refusal:
                self.notes.append(f"{label}: {refusal}")
                return REFUSED
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                self.faults.append(f"{label}: {error!r} in {place.filename}:{place.lineno}")
                return FAILED

    def count(self, key, outcome):
        (self.refused if outcome is REFUSED else self.ran)[key] += 1


def answered(outcome):
    return outcome is not REFUSED and outcome is not FAILED
