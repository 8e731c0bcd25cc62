"""The job script. No test here can reach a real SLURM: its programs are taken off the PATH."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from dask.utils import parse_bytes
from distributed.cli.dask_worker import main as dask_worker

pytest.importorskip("dask_jobqueue")

BASH = shutil.which("bash")
PIPELINE = """
memory = "1GB"
[source]
generate = "sparse-exact"
length = 4
[slurm]
jobs = 2
cores = 4
walltime = "1-12:00:00"
"""


@pytest.fixture
def run(tmp_path, command, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "p.toml").write_text(PIPELINE)

    def ended(*words, **slurm):
        changes = [f"--set=slurm.{key}={json.dumps(value)}" for key, value in slurm.items()]
        return command("run", tmp_path / "p.toml", "--json", *words, *changes)

    return ended


@pytest.fixture
def script(run):
    return lambda *words, **slurm: json.loads(run("--check", *words, **slurm).stdout)["job_script"]


def worker_options(script):
    """As a shell splits the command, and as `dask worker` then understands it."""
    python, words = script.strip().splitlines()[-1].split(" -m distributed.cli.dask_worker ")
    assert shlex.split(python) == [sys.executable]
    split = subprocess.run([BASH, "-c", rf"printf '%s\n' {words}"], capture_output=True, text=True)
    arguments = split.stdout.splitlines()
    for file in (Path(word) for word in arguments if word.endswith(".pem")):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
    return dask_worker.make_context("worker", arguments).params


def test_the_script_asks_for_what_the_table_says(script):
    text = script(partition="long", account="a-1", directives=["--qos=x"], modules=["python/3.12"])
    asked = ["-p long", "-A a-1", "--qos=x", "--cpus-per-task=4", "-t 36:00:00"]
    assert {*(f"#SBATCH {line}" for line in asked), "module load python/3.12"} < {*text.split("\n")}
    options = worker_options(text)
    assert (options["n_workers"], options["nthreads"], options["memory_limit"]) == ("4", 1, "0")
    assert options["scheduler"].startswith("tls://") and options["tls_key"]
    assert options["dashboard_address"] == "127.0.0.1:0"
    assert not worker_options(script(tls=False))["tls_key"]


@pytest.mark.parametrize(
    ("walltime", "lifetime"), [("00:01:00", "30s"), ("0:10:00", "540s"), ("04:00:00", "14100s")]
)
def test_workers_retire_before_the_limit(script, walltime, lifetime):
    assert worker_options(script(walltime=walltime))["lifetime"] == lifetime


@pytest.mark.parametrize("memory", ["600MB", "3GiB"])
def test_the_job_holds_every_workers_budget(script, memory):
    mebibytes = int(re.search(r"--mem=(\d+)M", script("--memory", memory))[1])
    assert 0 < (mebibytes << 20) - 4 * parse_bytes(memory) < 210e6


def test_a_folders_name_stays_text(script, run, tmp_path):
    folder = tmp_path / "it's $(echo a) `echo b`; #1 *"
    text = script("-o", folder)
    assert worker_options(text)["tls_key"] == f"{folder}/slurm/KEYS/key.pem"
    assert f'#SBATCH --output="{folder}/slurm/%j.log"' in text
    for name in ("a\necho b", 'a" --qos="b', "100%j"):
        assert "SLURM cannot write logs" in run("--check", "-o", tmp_path / name).stderr


@pytest.mark.parametrize(
    ("slurm", "complaint"),
    [
        ({"partition": "a\necho b"}, "partition goes into a job script"),
        ({"partition": "a\n"}, "partition goes into a job script"),
        ({"account": "a --qos=b"}, "account goes into a job script"),
        ({"interface": "$(echo a)"}, "interface goes into a job script"),
        ({"modules": ["a; echo b"]}, "modules goes into a job script"),
        ({"directives": ["--qos=a\necho b"]}, "directives goes into a job script"),
        ({"directives": ["--time=5"]}, "set `walltime` instead"),
        ({"walltime": "4:00"}, "walltime must be"),
        ({"walltime": "00:00:00"}, "walltime must be"),
        ({"job_memory": "4GB"}, "need a job_memory of 4200MB"),
        ({"job_memory": "much"}, "job_memory must be a size"),
        ({"jobs": 0}, "jobs must be"),
        ({"wall_time": "1"}, "The nearest is 'walltime'"),
    ],
)
def test_bad_settings_are_refused(run, slurm, complaint):
    ended = run("--check", **slurm)
    assert ended.exit_code == 2
    assert "p.toml: [slurm]: " in ended.stderr and complaint in ended.stderr


def test_what_is_missing_is_named_before_anything_runs(run, tmp_path, monkeypatch):
    assert "sbatch was not found" in run().stderr
    monkeypatch.setitem(sys.modules, "dask_jobqueue.slurm", None)
    ended = run()
    assert (ended.exit_code, ".[jobqueue]" in ended.stderr) == (2, True)
    assert not (tmp_path / "p").exists()


def test_workers_take_the_place_of_slurm(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue.slurm", None)
    assert json.loads(run("--workers", 1).stdout)["source"]["length"] == 4
