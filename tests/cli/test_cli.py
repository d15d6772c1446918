import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import emdx
from emdx.cli.cache import cache_compiled_code
from tests.helpers import cohort, imperfect, table

COLUMNS = ["--truth", "disease", "--count", "n"]


@pytest.fixture
def saved(cli, tmp_path):
    def save(name):
        (tmp_path / name).write_text(cli("dataset", name)[1])
        return tmp_path / name

    return save


def test_json_is_to_dict_and_nothing_else(cli, saved, hepatic):
    status, out, err = cli("verification", saved("hepatic"), "--test", "scan", *COLUMNS, "--json")
    assert (status, json.loads(out), err) == (0, hepatic.to_dict(), "")


def test_a_pipe_into_the_real_command(cli, hepatic):
    command = [sys.executable, "-m", "emdx", "verification", "-", "--test", "scan", *COLUMNS]
    done = subprocess.run(command, input=cli("dataset", "hepatic")[1], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, hepatic.summary(), "")


def test_verification_flags(cli, saved, alzheimer):
    flags = (
        "--test t1 --test t2 --strata over75 --measure kappa,ppv --losses 3,1 --compare t1,t2 --scale ratio --bounds"
    )
    flags += " --bias --homogeneity --interval logit --level 0.9"
    arguments = ["verification", saved("alzheimer"), *COLUMNS, *flags.split()]
    found = json.loads(cli(*arguments, "--json")[1])
    expected = alzheimer.compare(
        "t1", "t2", ["kappa", "ppv"], scale="ratio", interval="logit", level=0.9, losses=(3, 1)
    )
    assert [row["lower"] for row in found["comparisons"]] == pytest.approx(expected.lower.tolist())
    assert len(found["bounds"]) == len(found["bias"]) == len(found["estimates"]) == 12
    assert [warning["code"] for warning in found["warnings"]] == ["boundary"]
    text = cli(*arguments)[1]
    assert all(word in text for word in ("Comparisons", "Bounds", "Verification bias", "tests equal?", "90% interval"))
    assert max(map(len, text.splitlines())) <= 80


def test_ratio_flags(cli, saved):
    arguments = ["verification", saved("hepatic"), "--test", "scan", *COLUMNS, "--measure", "npv", "--ratio", "2,1.2"]
    found = json.loads(cli(*arguments, "--ratios", "1,9", "--json")[1])
    assert found["estimates"][0]["estimate"] == pytest.approx(0.8)
    assert [row["possible"] for row in found["sensitivity_analysis"]] == [True, False, False, False]
    assert cli(*arguments, "--ratios", "1,9")[1].count("impossible with these counts") == 3


@pytest.mark.parametrize("known", ["0.95,0.90", "0.9,0.1/0.05,0.95"])
def test_latent_with_levels_and_a_known_reference(cli, tmp_path, known):
    data = table([115, 19, 536, 131, 166, 33], truth="reference")
    data.assign(scan=data.scan.map({0: "normal", 1: "abnormal"})).to_csv(tmp_path / "own.csv", index=False)
    flags = f"--test scan --test reference --count n --known reference={known} --levels scan=normal,abnormal --json"
    found = json.loads(cli("latent", tmp_path / "own.csv", *flags.split())[1])
    assert (found["loglik"], found["verified"]) == (pytest.approx(imperfect().loglik), 431)


def test_latent_checks(cli, saved, communities):
    arguments = [
        "latent",
        saved("communities"),
        *"--test a --test b --count n --population community".split(),
    ]
    arguments += ["--check", "--patterns", "--predict", "--measure", "youden"]
    found = json.loads(cli(*arguments, "--json")[1])
    assert found["goodness_of_fit"][0]["g2"] == pytest.approx(communities.goodness_of_fit().g2[0])
    assert len(found["patterns"]) == len(found["predictions"]) == 20
    assert "Residual correlations" in cli(*arguments)[1]


@pytest.mark.parametrize(
    ("command", "dataset", "flags", "status", "message"),
    [
        ("verification", "hepatic", "--test scna --truth disease", 2, "Did you mean 'scan'"),
        ("verification", "hepatic", "--test scan --truth disease --ratio a,b", 2, "--ratio takes numbers"),
        ("verification", "hepatic", "--test scan --truth disease --levels scan", 2, "--levels takes"),
        ("verification", "hepatic", "--truth disease", 2, "--test"),
        ("verification", "prostate", "--test psa --test dre --truth disease", 2, "--partial"),
        ("latent", "strongyloides", "--test stool --test serology", 2, "not identified"),
        ("latent", "hepatic", "--test scan --truth disease --max-iterations 1 --json", 1, "did not converge"),
    ],
)
def test_exit_status(cli, saved, command, dataset, flags, status, message):
    found, out, err = cli(command, saved(dataset), "--count", "n", *flags.split())
    assert (found, bool(out)) == (status, status == 1)
    assert message in err


def test_version_help_and_datasets(cli):
    assert cli("--version")[1].split() == ["emdx", emdx.__version__]
    for command in ("verification", "latent", "dataset"):
        assert "Example" in cli(command, "--help")[1]
    assert "Drum" in cli("dataset")[1]
    assert cli("dataset", "hepatc")[0] == 2


@pytest.mark.slow
def test_covariate_flags(cli, tmp_path, unoptimised):
    data = cohort().assign(patient=lambda data: data.index // 2)
    data.to_csv(tmp_path / "cohort.csv", index=False)
    flags = (
        "--test t0 --truth disease --covariates age+site --method dr --propensity age --cluster patient --engine jax"
    )
    found = json.loads(cli("verification", tmp_path / "cohort.csv", *flags.split(), "--coefficients", "--json")[1])
    options = {"covariates": "age+site", "method": "dr", "propensity": "age", "cluster": "patient"}
    expected = emdx.fit_verification(data, "t0", truth="disease", **options)
    assert [row["lower"] for row in found["estimates"]] == pytest.approx(expected.estimates().lower.tolist())
    assert len(found["coefficients"]) == 8
    flags = "--test t0 --test t1 --test t2 --prevalence age --at age=40,70 --devices 1 --coefficients"
    at_70 = cli("latent", tmp_path / "cohort.csv", *flags.split())[1].partition("\nage = 70\n")[2]
    assert "\n  t2\n" in at_70


def test_info_lists_versions_and_devices(cli):
    assert {"emdx", "jax", "device"} <= {line.split()[0] for line in cli("info")[1].splitlines()}


@pytest.mark.skipif(os.name != "posix", reason="permissions are POSIX's")
@pytest.mark.parametrize(("opened", "used"), [("emdx", True), ("emdx/compiled", False), (".", False)])
def test_the_cache_is_private(tmp_path, monkeypatch, opened, used):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    (tmp_path / opened).mkdir(parents=True, exist_ok=True)
    (tmp_path / opened).chmod(0o777)
    cache_compiled_code()
    assert ("JAX_COMPILATION_CACHE_DIR" in os.environ) == used
    if used:
        folder = Path(os.environ["JAX_COMPILATION_CACHE_DIR"])
        assert (folder.stat().st_mode & 0o77, folder.parent.stat().st_mode & 0o77) == (0, 0)
