import http.client
import socket
from io import BytesIO
from urllib.parse import urlsplit

import psutil
import pytest

import emdx
from emdx.app import drafts as kept
from emdx.app.drafts import Draft, Drafts
from emdx.app.guards import MOST_BYTES
from tests.app.driving import Served, Visitor

HOME = f"/{Visitor.TOKEN}/"


@pytest.mark.parametrize("path", ["/", "/static/app.css", "/secre/", "/secrets/", "//secret/", "/é/", "/x/../secret/"])
def test_every_request_needs_the_token(visitor, path):
    assert visitor.client.get(base_url=Visitor.ORIGIN, environ_overrides={"PATH_INFO": path}).status_code == 403
    assert visitor.get(HOME).status_code == 200


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:8123", 200),
        ("example.test:8123", 403),
        ("127.0.0.1:9", 403),
        ("127.0.0.1.example.test:8123", 403),
        ("", 403),
    ],
)
def test_the_host_must_be_our_own(visitor, host, status):
    assert (
        visitor.client.get(HOME, base_url=Visitor.ORIGIN, environ_overrides={"HTTP_HOST": host}).status_code == status
    )


@pytest.mark.parametrize(
    "origin", [None, "null", "http://example.test", "http://127.0.0.1:9", "https://127.0.0.1:8123"]
)
def test_a_change_needs_our_own_origin(visitor, origin):
    visitor.start("table")
    headers = {"Origin": origin} if origin else {}
    refused = visitor.client.post(visitor.path, base_url=Visitor.ORIGIN, data={"level": "0.5"}, headers=headers)
    assert (refused.status_code, visitor.draft.answers) == (403, {})


def test_pages_are_not_stored_framed_or_scripted_from_elsewhere(visitor):
    headers = visitor.get(HOME).headers
    assert headers["Cache-Control"] == "no-store"
    assert {"script-src 'self'", "frame-ancestors 'none'"} <= set(headers["Content-Security-Policy"].split("; "))


def test_no_path_that_a_request_names_is_read(visitor, tmp_path):
    private = tmp_path / "private.csv"
    private.write_text("hidden,n\n1,2\n")
    visitor.start("verification").submit(source="file", file=str(private), path=str(private), data=str(private))
    assert visitor.faults == {"file": "Choose a file."}
    visitor.upload(b"given,n\n1,2\n", name=str(private))
    assert (visitor.draft.data.path, list(visitor.draft.preview.head)) == ("private.csv", ["given", "n"])
    assert visitor.get(f"{HOME}static/../pages.py").status_code == 404


def test_no_formula_is_taken_as_text(visitor, tmp_path):
    formula = f"scan + open({str(tmp_path / 'ran')!r}, 'w')"
    visitor.start("verification").upload(emdx.datasets.load("hepatic"))
    visitor.submit(go="stay", covariates=formula, prevalence=formula, method=formula, **{visitor.role_of("n"): formula})
    visitor.choose({"scan": "test", "disease": "truth"})
    assert "open" not in visitor.code("python")
    assert list(tmp_path.iterdir()) == []


def test_a_study_is_forgotten_when_it_has_not_been_used():
    now = [0.0]
    drafts = Drafts(lambda: now[0])
    used, left = drafts.add(Draft("table")), drafts.add(Draft("table"))
    for _ in range(2):
        now[0] += 0.6 * 3600 * kept.KEPT_HOURS
        assert drafts.get(used.id) is used
    assert drafts.get(left.id) is None


def test_only_so_many_studies_are_kept_and_an_empty_one_goes_first(drafts):
    worked_on = drafts.add(Draft("table", answers={"level": "0.9"}))
    empty = [drafts.add(Draft("table")) for _ in range(kept.MOST_STUDIES)]
    assert [draft for draft in (worked_on, *empty) if drafts.get(draft.id) is None] == empty[:1]


def test_a_study_can_be_forgotten_at_once(visitor):
    page = visitor.start("table").path
    visitor.post(page.replace("/data", "/forget"), {})
    gone = visitor.get(page)
    assert (gone.status_code, "no longer kept" in gone.text) == (410, True)


def test_a_download_is_of_the_result_that_its_page_showed(visitor):
    visitor.post(HOME, {"example": "table"})
    workbook = visitor.path.replace("result", f"{visitor.draft.job.id}/download/workbook")
    assert visitor.get(workbook).data.startswith(b"PK")
    visitor.post(visitor.path.replace("result", "data"), {"level": "0.9"})
    assert visitor.get(workbook).status_code == 409


@pytest.mark.end_to_end
class TestARealServer:
    def test_it_listens_on_loopback_alone(self, served):
        listening = [
            each.laddr for each in psutil.Process(served.process.pid).net_connections() if each.status == "LISTEN"
        ]
        assert listening == [("127.0.0.1", urlsplit(served.address).port)]

    def test_an_upload_past_the_limit_is_refused_from_its_headers(self, served):
        address = urlsplit(served.address)
        with socket.create_connection((address.hostname, address.port), timeout=60) as line:
            headers = f"Host: {address.netloc}\r\nOrigin: http://{address.netloc}\r\nContent-Length: {MOST_BYTES + 1}"
            line.sendall(f"POST {address.path} HTTP/1.1\r\n{headers}\r\n\r\n".encode())
            assert b" 413 " in line.recv(100)

    def test_an_upload_is_not_put_on_the_disk(self, served):
        from werkzeug.datastructures import FileStorage
        from werkzeug.test import encode_multipart

        address = urlsplit(served.address)
        line = http.client.HTTPConnection(address.netloc)

        def post(path, fields):
            boundary, body = encode_multipart(fields)
            kind = f"multipart/form-data; boundary={boundary}"
            line.request("POST", path, body, {"Origin": f"http://{address.netloc}", "Content-Type": kind})
            with line.getresponse() as response:
                response.read()
                return response.headers["Location"]

        page = post(address.path, {"question": "verification"})
        # Making a temporary file, even one with no name, changes its folder.
        before = served.folder.stat().st_mtime_ns
        upload = FileStorage(BytesIO(b"scan,disease\n" + b"1,1\n" * 500_000), "large.csv")
        assert post(page, {"source": "file", "file": upload}).endswith("/columns")
        assert served.folder.stat().st_mtime_ns == before

    @pytest.mark.parametrize("stop", ["terminate", "kill"])
    def test_its_workers_end_with_it(self, tmp_path, stop):
        with Served(tmp_path) as running:
            address = urlsplit(running.address)
            line = http.client.HTTPConnection(address.netloc)
            line.request("GET", address.path)
            assert line.getresponse().status == 200
            workers = running.workers()
            getattr(running.process, stop)()
        assert len(workers) == 1
        assert [
            each for each in psutil.wait_procs(workers, timeout=20)[1] if each.status() != psutil.STATUS_ZOMBIE
        ] == []

    def test_a_port_that_is_taken_is_refused_with_the_remedy(self, served, cli):
        status, _, errors = cli("app", "--port", urlsplit(served.address).port, "--no-browser")
        assert (status, "--port 0" in errors) == (2, True)
