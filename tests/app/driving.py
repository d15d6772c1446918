"""Three ways to use the app: by posting forms, as a real server, and in a browser."""

import html
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

import psutil

from emdx.app import entries, worker
from emdx.app.jobs import Job


class AtOnce:
    """Stands in for the `Runner`, and runs a call in this process."""

    def start(self, call):
        job = Job(call, outcome=worker.outcome_of(call, lambda stage: None))
        job.done.set()
        return job


class Visitor:
    TOKEN, ORIGIN = "secret", "http://127.0.0.1:8123"

    def __init__(self, client, drafts):
        self.client, self.drafts = client, drafts

    def get(self, path, **more):
        return self.client.get(path, base_url=self.ORIGIN, follow_redirects=True, **more)

    def post(self, path, data):
        headers = {"Origin": self.ORIGIN}
        self.page = self.client.post(path, base_url=self.ORIGIN, data=data, headers=headers, follow_redirects=True)
        assert self.page.status_code == 200
        return self

    def submit(self, **answers):
        return self.post(self.path, answers)

    def start(self, question):
        return self.post(f"/{self.TOKEN}/", {"question": question})

    def upload(self, content, name="study.csv", **answers):
        content = content if isinstance(content, bytes) else content.to_csv(index=False).encode()
        return self.submit(source="file", file=(BytesIO(content), name), **answers)

    def choose(self, roles, answers=(), go="next"):
        """Give the columns these roles, and then answer the fields that have these labels, or "title: label"."""
        self.submit(go="stay", **{self.role_of(name): role for name, role in roles.items()})
        return self.submit(go=go, **{self.named(label): value for label, value in dict(answers).items()})

    def role_of(self, column):
        return next(
            each.field.name for each in entries.questionnaire_of(self.draft).columns.every if each.name == column
        )

    def named(self, label):
        panels = [panel for section in entries.questionnaire_of(self.draft).sections() for panel in section.panels]
        fields = [(panel.title, field) for panel in panels for field in (*panel.fields, *panel.opinion)]
        texts = {text: field.name for title, field in fields for text in (field.label, f"{title}: {field.label}")}
        (name,) = [texts[label]] if label in texts else {texts[text] for text in texts if text.startswith(label)}
        return name

    @property
    def path(self):
        return self.page.request.path

    @property
    def step(self):
        return self.path.rpartition("/")[2]

    @property
    def draft(self):
        return self.drafts.get(self.path.split("/")[3])

    @property
    def faults(self):
        """The refusals that the page shows, by the name of the field that each is beside."""
        shown = re.findall(r'<p class="fault" id="([^"]+)-fault">(.*?)</p>', self.page.text, re.S)
        return {name: html.unescape(message) for name, message in shown}

    def code(self, kind):
        assert self.step == "result", self.faults
        return html.unescape(re.search(rf'<pre id="{kind}">(.*?)</pre>', self.page.text, re.S)[1])


def run_shown(code, folder, python):
    """Run a program or a command that the app showed, as its user would. It must succeed."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [sys.executable, "-c", code] if python else ["bash", "-c", code]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, env=os.environ | {"PATH": path})
    assert done.returncode == 0, done.stderr
    return done.stdout


def tables_in(page):
    return re.findall(r"<table>.*?</table>", page, re.S)


class Served:
    """`emdx app` in a process of its own, whose folder is also the one for its temporary files."""

    def __init__(self, folder):
        self.folder = folder
        command = [sys.executable, "-m", "emdx", "app", "--port", "0", "--no-browser"]
        environment = os.environ | {"TMPDIR": str(folder)}
        self.process = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True, env=environment)
        self.address = self.process.stdout.readline().strip()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.terminate()
        self.process.communicate(timeout=60)

    def workers(self):
        return [
            child for child in psutil.Process(self.process.pid).children() if "spawn_main" in " ".join(child.cmdline())
        ]


@dataclass
class Tab:
    """A browser's page, used by its labels and buttons alone."""

    page: object
    folder: Path

    def press(self, words):
        with self.page.expect_navigation():
            self.page.get_by_role("button", name=words).click()

    def follow(self, words):
        with self.page.expect_navigation():
            self.page.get_by_role("link", name=words).click()

    def field(self, label, group=None):
        within = self.page if group is None else self.page.get_by_role("group", name=group, exact=True)
        return within.get_by_label(re.compile(f"^ ?{re.escape(label)}( \\(.*\\))?$".replace("/", r"\/")))

    def fill(self, answers, group=None):
        for label, value in answers.items():
            field = self.field(label, group)
            if value is True:
                field.check()
            elif field.evaluate("field => field.tagName") == "SELECT":
                field.select_option(label=value)
                self.page.wait_for_selector("form#form:not([aria-busy])")
            else:
                field.fill(str(value))

    def unfold(self, heading):
        self.page.locator("summary", has_text=heading).click()

    def choose_file(self, path):
        self.fill({"Choose a file": True})
        self.page.locator("#file").set_input_files(path)
        self.press("Continue")

    def result(self):
        """The frame of the report, once it is there."""
        self.page.wait_for_selector("iframe, .fault")
        assert self.page.locator(".fault").all_inner_texts() == []
        report = self.page.frame_locator("iframe")
        report.locator(".answer").wait_for()
        return report

    def download(self, words, within=None):
        with self.page.expect_download() as coming:
            (within or self.page).get_by_role("link", name=words).first.click()
        coming.value.save_as(path := self.folder / "downloads" / coming.value.suggested_filename)
        return path
