import gc
import os
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, Phase, settings

import emdx

collect_ignore = ["end_to_end/elsewhere.py"]
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    phases=[Phase.generate],
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=200)
settings.load_profile("quick")
# JAX leaves millions of objects, and each full collection walks them all.
gc.set_threshold(50_000, 20, 100)


def pytest_collection_modifyitems(items):
    """Whatever is in these folders is end to end: the manual's examples, the reference cases, and whole workflows."""
    for item in items:
        if item.nodeid.startswith(("tests/reference/", "tests/end_to_end/")):
            item.add_marker(pytest.mark.end_to_end)


@pytest.fixture(autouse=True)
def _private_cache(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture(autouse=True)
def _closed_figures():
    """pyplot keeps every figure, and warns at the twenty-first."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def unoptimised(monkeypatch):
    """For tests that take longer to compile than to run, in this process and in those that it starts."""
    import jax

    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def python():
    """Run code in a fresh interpreter, and give what it prints."""

    def run(code, **environment):
        done = subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the command line in this process, and give its exit status, output and errors."""
    from emdx.cli import commands
    from emdx.cli.main import main

    monkeypatch.setattr(commands, "cache_compiled_code", lambda: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["emdx", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code or 0, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def hepatic():
    return emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")


@pytest.fixture(scope="session")
def alzheimer():
    data = emdx.datasets.load("alzheimer")
    return emdx.fit_verification(data, ["t1", "t2"], truth="disease", count="n", strata="over75")


@pytest.fixture(scope="session")
def communities():
    return emdx.fit_latent(emdx.datasets.load("communities"), ["a", "b"], count="n", population="community")
