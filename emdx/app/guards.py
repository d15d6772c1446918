"""What a request must show before any page sees it. Other programs, and other sites, can reach the port."""

import hmac
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

MOST_BYTES = 50 * 2**20
"""The largest request, and so about the largest file."""
TOO_LARGE = f"The limit here is {MOST_BYTES // 2**20} MB. Save only the columns that you need, or use the command line."
_LOOPBACK = ("127.0.0.1", "localhost")
_OUR_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
    "frame-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _OUR_POLICY,
    # The browser would otherwise keep the data on its disk.
    "Cache-Control": "no-store",
    # The token is in the address. With "no-referrer", a form's Origin would be "null".
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
}


@dataclass(frozen=True)
class Guard:
    """WSGI middleware that serves the `pages` under /`token`/, and refuses every other request."""

    pages: Callable[..., Iterable[bytes]]
    token: str

    def __call__(self, environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        def start(status: str, headers: list[tuple[str, str]], *more: Any) -> Any:
            own = {name for name, _ in headers}
            return start_response(status, [*headers, *(each for each in _HEADERS.items() if each[0] not in own)], *more)

        given, slash, rest = environ.get("PATH_INFO", "").removeprefix("/").partition("/")
        if refusal := self._refusal(environ, given):
            start(refusal[0], [("Content-Type", "text/plain; charset=utf-8")])
            return [refusal[1].encode()]
        return self.pages(environ | {"SCRIPT_NAME": f"/{self.token}", "PATH_INFO": slash + rest}, start)

    def _refusal(self, environ: dict[str, Any], token: str) -> tuple[str, str] | None:
        """The status and the reason, if the request is refused."""
        host, port = environ.get("HTTP_HOST", ""), environ["SERVER_PORT"]
        # A browser leaves out port 80.
        if host not in [name if port == "80" else f"{name}:{port}" for name in _LOOPBACK]:
            return "403 Forbidden", "emdx answers only at the address that it printed when it started."
        if not hmac.compare_digest(token.encode(errors="replace"), self.token.encode()):
            return "403 Forbidden", "Open the whole address that emdx printed. It is new each time that emdx starts."
        if environ["REQUEST_METHOD"] not in ("GET", "HEAD") and environ.get("HTTP_ORIGIN") != f"http://{host}":
            return "403 Forbidden", "Only emdx's own pages can change a study."
        if int(environ.get("CONTENT_LENGTH") or 0) > MOST_BYTES:
            return "413 Content Too Large", TOO_LARGE
        return None
