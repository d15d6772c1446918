"""Run the shell sessions in the docs. Pytest runs their Python sessions as doctests."""

import doctest
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import poisson

from tests.helpers import hessian_errors, jacobian

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", [page for page in PAGES if "```console" in page.read_text()], ids=lambda p: p.name)
def test_shell_sessions_print_what_the_page_shows(page, tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for session in re.findall(r"```console\n(.*?)```", page.read_text(), re.S):
        for command, shown in re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", session, re.M):
            done = subprocess.run(command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            assert doctest.OutputChecker().check_output(shown, done.stdout, doctest.ELLIPSIS), done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_the_part_from_outside_the_package_finds_the_maximum(backend):
    rng = np.random.default_rng(0)
    diseased = rng.random(800) < 0.3
    scan, eggs = rng.random(800) < np.where(diseased, 0.8, 0.1), rng.poisson(np.where(diseased, 5, 0.7))
    fit_with_count = runpy.run_path(str(ROOT / "docs/poisson_part.py"))["fit_with_count"]
    fit = fit_with_count({"scan": scan, "eggs": eggs}, ["scan"], "eggs", backend)

    def loglik(point):
        prevalence, specificity, sensitivity, *log_means = point
        positive = np.array([[1 - specificity], [sensitivity]])
        given_state = np.where(scan, positive, 1 - positive) * poisson.pmf(eggs, np.exp(log_means)[:, None])
        return np.log([1 - prevalence, prevalence] @ given_state).sum()

    estimate = fit.likelihood().params
    assert fit.loglik == pytest.approx(loglik(estimate))
    assert np.abs(jacobian(loglik, estimate)).max() < 1e-4
    found = fit.estimates(["prevalence", "specificity", "sensitivity"], interval="wald").query("test != 'eggs'")
    assert sorted(found.std_error) == pytest.approx(sorted(hessian_errors(loglik, estimate)[:3]), rel=1e-4)
