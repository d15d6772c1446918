"""Analyses run in processes of their own, so that the pages stay alive and a cancelled one frees its core at once."""

import multiprocessing
import secrets
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

from emdx.app import worker
from emdx.app.calls import Call, Downloads, Refused

MOST_RUNNING = 2
_LONG_SECONDS = 2.0
_DIED = "The analysis stopped, perhaps because the computer ran out of memory. Try fewer columns, or a simpler model."


class Worker:
    """A process that has loaded emdx, and runs one call at a time."""

    def __init__(self) -> None:
        # A fork would copy the server's threads' locks, and every study's data.
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=worker.serve, args=(theirs,), daemon=True)
        self.process.start()
        theirs.close()

    def end(self) -> None:
        self.process.kill()
        self.process.join()


@dataclass
class Job:
    """One run of a call. It is `done` when it has its `outcome`, or has been cancelled."""

    call: Call
    id: str = field(default_factory=lambda: secrets.token_urlsafe(6))
    started: float = field(default_factory=time.monotonic)
    stage: int = 0
    outcome: Downloads | Refused | None = None
    done: threading.Event = field(default_factory=threading.Event)
    worker: Worker | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def seconds(self) -> int:
        return int(time.monotonic() - self.started)

    def cancel(self) -> None:
        with self.lock:
            self.done.set()
            if self.worker is not None:
                self.worker.end()


class Runner:
    """Runs up to `MOST_RUNNING` jobs at once, and keeps a worker ready so that a small study need not wait for one."""

    def __init__(self) -> None:
        self._ready: Worker | None = None
        self._lock = threading.Lock()
        self._places = threading.Semaphore(MOST_RUNNING)

    def prepare(self) -> None:
        with self._lock:
            if self._ready is None:
                self._ready = Worker()

    def start(self, call: Call) -> Job:
        job = Job(call)
        threading.Thread(target=self._run, args=(job,), daemon=True).start()
        return job

    def _take(self) -> Worker:
        with self._lock:
            ready, self._ready = self._ready, None
        return ready if ready is not None and ready.process.is_alive() else Worker()

    def _give_back(self, used: Worker) -> None:
        with self._lock:
            spare, self._ready = self._ready, used
        if spare is not None:
            spare.end()

    def _run(self, job: Job) -> None:
        with self._places:
            with job.lock:
                if job.done.is_set():
                    return
                job.worker = used = self._take()
            outcome = None
            with suppress(EOFError, OSError):
                outcome = self._followed(job, used)
            with job.lock:
                job.worker, is_sound = None, outcome is not None and not job.done.is_set()
            if is_sound:
                self._give_back(used)
            else:
                used.end()
                self.prepare()
            if not job.done.is_set():
                job.outcome = outcome or Refused(_DIED)
                job.done.set()

    def _followed(self, job: Job, used: Worker) -> Downloads | Refused:
        """Send the call, and keep the job's stage up to date until its outcome comes."""
        job.stage = 1
        used.pipe.send(job.call)
        while True:
            if not used.pipe.poll(_LONG_SECONDS):
                # This one is long, so another tab will need a worker of its own.
                self.prepare()
            message: int | Downloads | Refused = used.pipe.recv()
            if not isinstance(message, int):
                return message
            job.stage = message
