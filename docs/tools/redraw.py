"""Draw the manual's pictures again: `make pictures`. Give words of a page's path to run only that page.

Most pictures are those that the pages' own examples save. Those of a report and of the app need Chromium.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib as mpl
import numpy as np
from examples import PAGES, ROOT, failures
from matplotlib.figure import Figure

import emdx

PICTURES = ROOT / "docs" / "pictures"
FOUND, MISSED = "#0072B2", "#D55E00"


def the_problem() -> Figure:
    """Every diseased subject of docs/start/problem.md as a dot, which is filled if they were verified."""
    figure = Figure(figsize=(7.2, 3.3), layout="constrained")
    axes = figure.subplots()
    for left, columns, subjects, verified, colour, result in (
        (0, 6, 30, 27, FOUND, "tested positive"),
        (7.5, 14, 70, 7, MISSED, "tested negative"),
    ):
        row, column = np.divmod(np.arange(subjects), columns)
        fill = np.where(np.arange(subjects) < verified, colour, "white")
        axes.scatter(left + column, -row, s=210, c=fill, edgecolors=colour, linewidths=1.3)
        axes.text(left - 0.4, 0.8, f"{subjects} {result}: {verified} verified", color=colour, fontsize=11)
    axes.text(-0.4, -5.5, "Sensitivity among the verified (filled dots):  27 / 34 = 79%", fontsize=11)
    axes.text(-0.4, -6.4, "Sensitivity among all the diseased:  30 / 100 = 30%", fontsize=11, weight="bold")
    axes.set(xlim=(-0.7, 21.2), ylim=(-6.7, 1.6))
    axes.set_title("100 people who have the disease", loc="left")
    axes.set_axis_off()
    return figure


def photograph_a_report() -> None:
    fit = emdx.fit_verification(emdx.datasets.load("hepatic"), "scan", truth="disease", count="n")
    page = fit.report("report.html").resolve()
    flags = ["--headless", "--hide-scrollbars", "--window-size=820,1500", "--host-resolver-rules=MAP * ~NOTFOUND"]
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    subprocess.run(["chromium", *flags, *as_root, "--screenshot=report.png", page.as_uri()], check=True)


def photograph_the_app() -> None:
    from playwright.sync_api import sync_playwright

    command = [sys.executable, "-m", "emdx", "app", "--no-browser"]
    offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as app, sync_playwright() as playwright:
        try:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[offline])
            page = browser.new_page(viewport={"width": 1240, "height": 850})
            page.goto(app.stdout.readline())
            page.get_by_role("button", name="See an example: Only some").click()
            page.frame_locator("iframe").locator(".answer").wait_for()
            page.wait_for_load_state()
            page.screenshot(path="app.png")
        finally:
            app.terminate()


def redraw(words: list[str]) -> None:
    for page in PAGES:
        if not words or any(word in str(page) for word in words):
            print(page.relative_to(ROOT), *failures(page), sep="\n")
    if not words:
        the_problem().savefig("problem.png")
        photograph_a_report()
    if not words or "app" in words:
        photograph_the_app()
    for picture in Path().glob("*.png"):
        shutil.copy(picture, PICTURES)


if __name__ == "__main__":
    sys.path.append(str(ROOT / "docs" / "development"))
    warnings.simplefilter("ignore", emdx.FitWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), mpl.rc_context({"savefig.dpi": 110}):
        redraw(sys.argv[1:])
