"""Run the examples of one page of the manual, in order and in the current folder, as a reader would.

A `pycon` block is a doctest, and the blocks of a page share their variables. A `console` block holds shell commands
and what they print. In both, `...` stands for any text.
"""

import doctest
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(pycon|console)\n(.*?)^```", re.S | re.M)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.M)


def failures(page: Path) -> Iterator[str]:
    """Yield a report of each example that does not print what the page shows."""
    variables: dict[str, Any] = {}
    for language, block in BLOCK.findall(page.read_text(encoding="utf-8")):
        yield from _of_python(block, variables, page) if language == "pycon" else _of_shell(block)


def _of_python(block: str, variables: dict[str, Any], page: Path) -> list[str]:
    test = doctest.DocTestParser().get_doctest(block, variables, page.name, str(page), 0)
    reports: list[str] = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    runner.run(test, out=reports.append, clear_globs=False)
    variables.update(test.globs)
    return reports


def _of_shell(block: str) -> Iterator[str]:
    for command, shown in COMMAND.findall(block):
        done = run(command)
        if done.returncode or not doctest.OutputChecker().check_output(shown, done.stdout, doctest.ELLIPSIS):
            yield f"$ {command}\n{done.stdout}{done.stderr}"


def run(command: str) -> subprocess.CompletedProcess[str]:
    """Run a shell command, with this environment's `emdx` on the path."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.run(command, shell=True, env=environment, capture_output=True, text=True, check=False)
