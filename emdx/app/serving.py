"""Start the server on this machine's loopback address, and keep it until it is stopped."""

import secrets
import signal
import sys
import threading
import time
import webbrowser

from waitress import create_server

import emdx
from emdx.app import pages
from emdx.app.drafts import Drafts
from emdx.app.guards import MOST_BYTES, Guard
from emdx.app.jobs import Runner

_HOST = "127.0.0.1"


def serve(port: int, browser: bool) -> None:
    """Print the address, open it if `browser`, and serve until Ctrl+C. Port 0 is any that is free."""
    token, drafts, runner = secrets.token_urlsafe(24), Drafts(), Runner()
    try:
        server = create_server(
            Guard(pages.create(drafts, runner), token),
            host=_HOST,
            port=port,
            threads=8,
            # waitress refuses a longer request from its headers alone.
            max_request_body_size=MOST_BYTES + 1,
            # Past these sizes, it would put a request or a response in a temporary file.
            inbuf_overflow=2 * MOST_BYTES,
            outbuf_overflow=2**31,
        )
    except OSError as error:
        raise emdx.DataError(f"Cannot use port {port}: {error.strerror}. Pass --port 0 for any free one.") from None
    address = f"http://{_HOST}:{server.effective_port}/{token}/"
    print(address, flush=True)
    print("emdx is running at that address, on this computer only. Press Ctrl+C to stop it.", file=sys.stderr)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    runner.prepare()
    threading.Thread(target=_keep_expiring, args=(drafts,), daemon=True).start()
    if browser:
        # A text browser would not return until it was closed.
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
    server.run()


def _keep_expiring(drafts: Drafts) -> None:
    while True:
        time.sleep(60)
        drafts.expire()
