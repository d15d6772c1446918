"""Start the app with the `emdx` that is given, and follow an example to its report."""

import re
import subprocess
import sys
from urllib.parse import urljoin
from urllib.request import ProxyHandler, Request, build_opener

fetch = build_opener(ProxyHandler({})).open

with subprocess.Popen([sys.argv[1], "app", "--port", "0", "--no-browser"], stdout=subprocess.PIPE, text=True) as app:
    try:
        address = app.stdout.readline().strip()
        origin = {"Origin": urljoin(address, "/").rstrip("/")}
        page = fetch(Request(address, b"example=verification", origin), timeout=60)
        while "data-progress" in (text := page.read().decode()):
            page = fetch(page.url, timeout=60)
        parts = [
            fetch(urljoin(address, path), timeout=60).read() for path in re.findall(r'(?:src|href)="(/[^"]+)"', text)
        ]
        assert any(b"sensitivity was 83.6%" in part for part in parts), text
    finally:
        app.terminate()
