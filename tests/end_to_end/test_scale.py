"""Many rows, devices and processes."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import emdx
from emdx.core import peers
from emdx.engine import problem
from emdx.engine.compute import compiled, devices
from emdx.engine.compute.blocks import host_layout
from tests.end_to_end import job
from tests.helpers import assert_same, cohort

ROOT = Path(__file__).parents[2]
TESTS = ["t0", "t1", "t2"]
pytestmark = pytest.mark.usefixtures("unoptimised")


@cache
def on_one_device():
    return job.results(job.data())


def assert_like_one_device(found):
    np.testing.assert_allclose(found["figures"], on_one_device()["figures"], atol=1e-9, rtol=0)
    assert found["subjects"] == 2501


def test_four_devices_with_rows_that_do_not_divide_evenly(python):
    code = "import json; from tests.end_to_end import job; print(json.dumps(job.results(job.data(), devices=4)))"
    found = json.loads(python(code, JAX_NUM_CPU_DEVICES="4", PYTHONPATH=str(ROOT)))
    assert (found["devices"], on_one_device()["devices"]) == (["cpu:0", "cpu:1", "cpu:2", "cpu:3"], ("cpu:0",))
    assert_like_one_device(found)


def test_every_kind_of_work_goes_to_the_devices_named(python):
    found = json.loads(python("from tests.end_to_end import elsewhere", JAX_NUM_CPU_DEVICES="4", PYTHONPATH=str(ROOT)))
    named = ["cpu:2", "cpu:3"]
    assert found.pop("devices") == {
        "fit": named,
        "bootstrap": named,
        "predict": named,
        "table": ["cpu:2"],
        "table, unasked": ["cpu:0"],
        "chains": named,
    }
    assert found.pop("sent") == found.pop("columns"), "each column goes to the devices once"
    assert found.pop("sampled")
    assert found == pytest.approx(dict.fromkeys(["estimates", "bootstrap", "predict"], 0), abs=1e-8)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("count", [1, 3])
@given(rows=st.integers(2000, 10**8), cost=st.integers(10, 10**4))
@example(rows=70_000, cost=50)
def test_padding_stays_under_a_tenth(platform, count, rows, cost):
    blocks, width = devices.layout(rows, cost, [SimpleNamespace(platform=platform, process_index=0)] * count)
    assert rows <= blocks * width < 1.1 * rows
    assert blocks % count == 0
    assert rows <= np.prod(host_layout(rows, cost)) < 1.1 * rows


def test_a_machine_with_no_cpu_backend(monkeypatch):
    def without_cpu(usual):
        def listing(*arguments, backend=None):
            if backend or arguments:
                raise RuntimeError("Unknown backend cpu")
            return usual()

        return listing

    for name in ("devices", "local_devices"):
        monkeypatch.setattr(jax, name, without_cpu(getattr(jax, name)))
    options = {"truth": "disease", "covariates": "age", "method": "fi"}
    fit = emdx.fit_verification(cohort(), "t0", control=emdx.Control(devices="all"), engine="jax", **options)
    assert_same(fit.estimates(), emdx.fit_verification(cohort(), "t0", **options).estimates())


def test_a_device_with_no_double_precision_gives_way_to_the_cpu(monkeypatch):
    assert devices.has_double(jax.devices()[0])
    monkeypatch.setattr(jax, "devices", lambda: [SimpleNamespace(platform="METAL", id=0, process_index=0)])
    monkeypatch.setattr(devices, "has_double", lambda device: False)
    options = {"truth": "disease", "method": "fi"}
    fit = emdx.fit_roc(cohort(), "age", control=emdx.Control(devices="all"), **options)
    assert (fit.devices, fit.warnings[0].code) == (("cpu:0",), "no_float64")
    assert_same(fit.estimates(), emdx.fit_roc(cohort(), "age", **options).estimates())


def test_an_unknown_compiler_option_costs_no_other(monkeypatch):
    monkeypatch.setattr(compiled, "_QUICK_TO_COMPILE", {"xla_no_such_option": False})
    usual, asked = jax.jit, []
    monkeypatch.setattr(jax, "jit", lambda *given, **options: asked.append(options) or usual(*given, **options))
    compiled.jitted.__wrapped__(small=True)
    assert asked[-1]["compiler_options"] == {"xla_backend_optimization_level": 0}


def two_processes(fate):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    commands = [[sys.executable, "-m", "tests.end_to_end.job", address, str(process), fate] for process in range(2)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen(command, cwd=ROOT, env=environment, **pipes) for command in commands]
    try:
        return [(*process.communicate(timeout=240), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_processes_with_unequal_shares():
    for out, err, status in two_processes("lives"):
        assert status == 0, err
        found = json.loads(out.splitlines()[-1])
        assert len(found["devices"]) == 2
        assert_like_one_device(found)


def test_when_one_process_dies_the_other_ends_with_an_error():
    (out, err, status), (*_, killed) = two_processes("dies")
    assert killed == 9, "the other must have come as far as the fit"
    assert status != 0
    assert re.search("closed by peer|reset by peer|heartbeat", err, re.I), err
    assert "figures" not in out


def test_bad_input_in_one_process_is_reported_in_both():
    for out, _, _ in two_processes("bad input"):
        assert "'age' is blank or infinite in 1,801 rows" in out


@pytest.mark.parametrize("method", ["latent", "dr", "ml"])
def test_the_sampled_start_of_a_large_fit_changes_nothing(method, monkeypatch):
    data = cohort(140_001).sort_values("age")

    def fit():
        if method == "latent":
            return emdx.fit_latent(data, TESTS, prevalence="age + site")
        return emdx.fit_verification(data, TESTS[:2], truth="disease", covariates="age + site", method=method)

    quick = fit()
    estimate = quick._analysis.estimate
    assert (
        estimate.problem.for_engine() if hasattr(estimate, "problem") else estimate.rows.problem(estimate.model)
    ).large
    monkeypatch.setattr(problem.Problem, "large", False)
    assert_same(quick.estimates(), fit().estimates())


def test_a_rare_category_that_the_sample_misses():
    data = cohort(300_000)
    data.loc[5000:5100, "site"] = "rare"
    assert emdx.fit_latent(data, TESTS, prevalence="site").converged
    fit = emdx.fit_verification(data, "t0", truth="disease", covariates="site", method="fi")
    assert (fit.converged, fit.warnings) == (True, ())


def test_the_compiled_fit_lowers_for_cuda_with_no_host_callback(monkeypatch):
    calls, usual = {}, compiled.jitted

    def recording(*options):
        def call(*arguments):
            calls[arguments[:2]] = arguments
            return usual(*options)(*arguments)

        return call

    monkeypatch.setattr(compiled, "jitted", recording)
    data = cohort(9000)
    emdx.fit_latent(data, TESTS, prevalence="age", control=emdx.Control(starts=1, backend="jax"))
    emdx.fit_verification(data, "t0", truth="disease", covariates="age", method="dr", engine="jax")
    programs = []
    with jax.enable_x64(True):
        for function, static, *arrays in calls.values():
            leaves, structure = jax.tree.flatten(arrays)

            def flat(*leaves, call=(function, static), structure=structure):
                return jax.tree.leaves(compiled._over_rows(*call, *structure.unflatten(leaves)))

            programs.append(jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module())
    assert sum("stablehlo.while" in program for program in programs) >= 4
    chatty = jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).lower(np.float32(1)).as_text()
    assert [bool(re.search(r"custom_call @\w*callback", program)) for program in (chatty, "".join(programs))] == [
        True,
        False,
    ]


def test_ctrl_c_stops_a_fit_that_would_never_end():
    # The likelihood rises for ever, by steps that never shrink.
    code = """
import signal, emdx, jax.numpy as jnp
from emdx.engine import em
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job starts with it ignored.
usual = em.taken
em.taken = lambda state, rows: (state.steps[0] and print("running", flush=True), usual(state, rows))[1]
control = emdx.Control(max_iterations=10**9, accelerate=False)
emdx.fit_em(lambda t, x: x[:, None] + t, 1.0, jnp.zeros(100_000), control=control)
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_devices_that_are_not_there_are_refused():
    with pytest.raises(emdx.DataError, match="It has cpu:0"):
        emdx.fit_latent(cohort(), TESTS, prevalence="age", control=emdx.Control(devices=99))
    table = emdx.fit_latent(cohort(), TESTS, control=emdx.Control(devices=99, starts=1))
    assert table.warnings[0].code == "no_such_device"
    assert emdx.Control(devices=jax.devices("cpu")[:1]).devices == ("cpu:0",)


def test_a_bayesian_fit_is_refused_in_a_job_of_several_processes(monkeypatch):
    monkeypatch.setattr(peers, "count", lambda: 2)
    with pytest.raises(emdx.DataError, match="fit_bayes needs all the rows in one process"):
        emdx.fit_bayes(emdx.datasets.load("cows"), ["elisa", "pcr", "culture"])
