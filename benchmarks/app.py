"""How long the app takes from the click on each question's example to its report, beside the closed-form command."""

import re
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from urllib.parse import urljoin
from urllib.request import ProxyHandler, Request, build_opener

from harness import Figure, command_time, ratio, timed

from emdx.app.forms.questions import LISTED

fetch = build_opener(ProxyHandler({})).open


def report_of(address: str, question: str) -> bytes:
    page = fetch(Request(address, f"example={question}".encode(), {"Origin": urljoin(address, "/").rstrip("/")}))
    while "data-progress" in (text := page.read().decode()):
        page = fetch(page.url)
    return fetch(urljoin(address, re.findall(r'<iframe [^>]*src="([^"]+)"', text)[0])).read()


def figures() -> Iterator[Figure]:
    emdx = [sys.executable, "-m", "emdx"]
    closed_form = command_time([*emdx, "table", "--tp=45", "--fp=10", "--fn=5", "--tn=90"])
    with subprocess.Popen([*emdx, "app", "--no-browser"], stdout=subprocess.PIPE, text=True) as app:
        try:
            address = app.stdout.readline().strip()
            # A user reads the first page while the worker loads.
            time.sleep(5)
            for question in LISTED:
                seconds = timed(partial(report_of, address, question), repeats=2)[0]
                yield ratio(f"App, {question}: over the closed-form command", seconds, closed_form)
        finally:
            app.terminate()
