"""The studies that are being worked on. They are kept in memory only, and not for long."""

import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import emdx
from emdx.app.jobs import Job

MOST_STUDIES = 20
KEPT_HOURS = 4


@dataclass
class Draft:
    """One study: its question, all that was entered on any of its pages, and its latest analysis.

    `upload` is the chosen file. `data` is what the columns are of, whether typed, pasted or chosen, with its `preview`
    and the `presets` of its roles. `faults` are the refusals that its next page shows, by field.
    """

    question: str
    id: str = field(default_factory=lambda: secrets.token_urlsafe(9))
    answers: dict[str, str] = field(default_factory=dict)
    upload: emdx.File | None = None
    data: emdx.File | None = None
    preview: Any = None
    presets: dict[str, str] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    job: Job | None = None
    credit: str = ""
    used_at: float = 0.0

    def stop(self) -> None:
        """Cancel any analysis, and forget its results."""
        job, self.job = self.job, None
        if job is not None:
            job.cancel()


class Drafts:
    """At most `MOST_STUDIES` drafts, each until it has not been looked at for `KEPT_HOURS`."""

    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self._clock = clock
        self._by_id: dict[str, Draft] = {}
        self._lock = threading.Lock()

    def add(self, draft: Draft) -> Draft:
        """Keep a new draft. If there is no room, an example or an empty one goes, or else the one longest unused."""
        with self._lock:
            if len(self._by_id) >= MOST_STUDIES:
                spare = min(
                    self._by_id.values(), key=lambda each: (bool(each.answers) and not each.credit, each.used_at)
                )
                self._by_id.pop(spare.id).stop()
            draft.used_at = self._clock()
            self._by_id[draft.id] = draft
        return draft

    def get(self, id: str) -> Draft | None:
        self.expire()
        with self._lock:
            if draft := self._by_id.get(id):
                draft.used_at = self._clock()
            return draft

    def forget(self, draft: Draft) -> None:
        with self._lock:
            self._by_id.pop(draft.id, None)
        draft.stop()

    def expire(self) -> None:
        with self._lock:
            old = [draft for draft in self._by_id.values() if self._clock() - draft.used_at > 3600 * KEPT_HOURS]
        for draft in old:
            self.forget(draft)
