"""The [slurm] table, and the job script that it stands for."""

import math
import os
import re
import shlex
import sys
from dataclasses import dataclass
from typing import Any

from streamosel._engine.execution.budget import memory_bytes
from streamosel._engine.execution.clusters import LOOPBACK, WORKER_VARIABLES
from streamosel._errors import InputError, install, whole_number
from streamosel._pipelines.table import checked

_KEYS = {
    "jobs": int,
    "cores": int,
    "walltime": str,
    "job_memory": str,
    "partition": str,
    "account": str,
    "interface": str,
    "directives": Any,
    "modules": Any,
    "tls": bool,
}
# Neither sbatch nor a shell gives these characters a meaning.
_WORD = r"[A-Za-z0-9_][A-Za-z0-9_.,:/@+=-]*"
_DIRECTIVE = rf"--[a-z][a-z-]*(={_WORD})?"
_OUR_DIRECTIVES = {
    "--time": "walltime",
    "--time-min": "walltime",
    "--mem": "job_memory",
    "--mem-per-cpu": "job_memory",
    "--cpus-per-task": "cores",
    "--ntasks": "cores",
    "--nodes": "jobs",
    "--array": "jobs",
    "--partition": "partition",
    "--account": "account",
}
_SUPERVISOR_BYTES = 200_000_000  # the process that starts a job's workers


@dataclass(frozen=True)
class Slurm:
    jobs: int
    cores: int  # in each job, with one single-threaded worker on each
    minutes: int
    job_bytes: int
    partition: str | None
    account: str | None
    interface: str | None
    directives: list[str]
    modules: list[str]
    tls: bool

    @property
    def lifetime(self) -> int:
        """Seconds until workers retire, leaving time for their start and their last task."""
        return 60 * self.minutes - min(max(6 * self.minutes, 30), 300)

    def sample_script(self, memory: str | float, logs: str) -> str:
        """What each job will run, but for the scheduler's address and the one-time key."""
        if self.job_bytes < (least := _least_bytes(self.cores, memory)):
            raise InputError(
                f"{self.cores} workers with memory = {memory} need a job_memory of "
                f"{math.ceil(least / 1e6)}MB. Raise it, or lower cores or memory."
            )
        address = f"{'tls' if self.tls else 'tcp'}://SCHEDULER:PORT"
        return self.job(address, "job1", logs, f"{logs}/KEYS").job_script()

    def job(self, scheduler: str, name: str, logs: str, keys: str) -> Any:
        """A job of dask-jobqueue. With TLS, its workers find their key in the folder `keys`."""
        try:
            from dask_jobqueue.slurm import SLURMJob
        except ImportError:
            raise InputError(
                f"This needs dask-jobqueue: {install('jobqueue')}. "
                "Or run on this machine, with --workers N."
            ) from None
        if re.search(r"""["\\%\x00-\x1f\x7f]""", logs):
            raise InputError(
                f"SLURM cannot write logs to {logs!r}. Choose a folder with no double quote, "
                "backslash, per cent sign or line break in its path."
            )
        # The budget is kept by planning. Dask's own limit would pause workers well below it.
        arguments = ["--memory-limit", "0", "--lifetime", f"{self.lifetime}s"]
        arguments += ["--no-dashboard", "--dashboard-address", LOOPBACK]
        if self.tls:
            certificate, key = (os.path.join(keys, name) for name in ("cert.pem", "key.pem"))
            arguments += ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
        return SLURMJob(
            shlex.quote(scheduler),
            name=name,
            job_name="streamosel",
            queue=self.partition,
            account=self.account,
            cores=self.cores,
            processes=self.cores,
            memory=self.job_bytes,
            job_mem=f"{self.job_bytes >> 20}M",
            walltime=f"{self.minutes // 60:02}:{self.minutes % 60:02}:00",
            interface=self.interface,
            python=shlex.quote(sys.executable),
            job_extra_directives=[f'--output="{logs}/%j.log"', *self.directives],
            job_script_prologue=[
                *(f"module load {module}" for module in self.modules),
                *(f"export {name}={value}" for name, value in WORKER_VARIABLES.items()),
            ],
            worker_extra_args=[shlex.quote(argument) for argument in arguments],
        )


def slurm_settings(table: Any, memory: str | float) -> Slurm:
    given = checked(table, _KEYS, ["jobs", "walltime"])
    cores = whole_number("cores", given.get("cores", 1), most=10_000)
    for key in ("partition", "account", "interface"):
        if key in given:
            _check_plain(key, given[key], _WORD, "a name")
    directives = _listed(given, "directives", _DIRECTIVE, 'options such as "--qos=long"')
    for directive in directives:
        if key := _OUR_DIRECTIVES.get(directive.partition("=")[0], ""):
            raise InputError(f"Take {directive} out of directives, and set `{key}` instead.")
    job_bytes = _least_bytes(cores, memory)
    if "job_memory" in given:
        try:
            job_bytes = memory_bytes(given["job_memory"])
        except InputError as error:
            raise InputError(f"job_{error}") from None
    return Slurm(
        whole_number("jobs", given["jobs"], most=10_000),
        cores,
        _minutes(given["walltime"]),
        -(-job_bytes >> 20) << 20,
        given.get("partition"),
        given.get("account"),
        given.get("interface"),
        directives,
        _listed(given, "modules", _WORD, 'names such as "python/3.12"'),
        given.get("tls", True),
    )


def _least_bytes(cores: int, memory: str | float) -> int:
    return cores * memory_bytes(memory) + _SUPERVISOR_BYTES


def _minutes(walltime: str) -> int:
    """SLURM reads 4:00 as four minutes and 4 as well, so only the full forms are taken."""
    if found := re.fullmatch(r"(?:([0-9]+)-)?([0-9]+):([0-5][0-9]):([0-5][0-9])", walltime):
        days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
        if total := (days * 24 + hours) * 60 + minutes:
            return total + bool(seconds)
    raise InputError(
        f'walltime must be "HH:MM:SS" or "D-HH:MM:SS", and a minute or more, not {walltime!r}.'
    )


def _listed(given: dict[str, Any], key: str, pattern: str, wanted: str) -> list[str]:
    entries = given.get(key, [])
    entries = entries if isinstance(entries, list) else [entries]
    for entry in entries:
        _check_plain(key, entry, pattern, wanted)
    return entries


def _check_plain(key: str, text: Any, pattern: str, wanted: str) -> None:
    if not (isinstance(text, str) and re.fullmatch(pattern, text)):
        raise InputError(
            f"{key} goes into a job script, so it must hold {wanted}, of letters, digits and "
            f"_.,:/@+=- only; not {text!r}."
        )
