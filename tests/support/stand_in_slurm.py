"""`sbatch`, `squeue` and `scancel` for one machine: a job is its script, run at once.

Run as `stand_in_slurm.py FOLDER PROGRAM ARGUMENTS`. A job is the file FOLDER/CLUSTER-NUMBER.job,
which holds its process group. As in SLURM, a job on another cluster is seen only with -M, and
variables filter what is listed and cancelled. squeue gives the partition and the reason that the
file FOLDER/pending holds, if there is one.
"""

import argparse
import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import psutil


def running(folder, cluster="*"):
    """The process of each job that has not ended, by number."""
    found = {}
    for file in Path(folder).glob(f"{cluster}-*.job"):
        with contextlib.suppress(psutil.NoSuchProcess):
            if psutil.Process(pid := int(file.read_text())).status() != psutil.STATUS_ZOMBIE:
                found[file.stem.rpartition("-")[2]] = pid
    return found


def sbatch(folder, options):
    script = sys.stdin.read()
    if options.test_only:
        return
    named = re.search(r"^#SBATCH --clusters=(\w+)", script, re.MULTILINE)
    number = 100 + len(list(folder.glob("*.job")))
    name = f"{named[1] if named else 'home'}-{number}"
    with open(folder / f"{name}.log", "w") as log:
        job = subprocess.Popen(
            ["bash", "-c", script], stdout=log, stderr=log, start_new_session=True
        )
    (folder / "new").write_text(str(job.pid))
    (folder / "new").rename(folder / f"{name}.job")
    print("Your allocation has 3000\nhours left")
    print(f"{number};{named[1]}" if named else number)


def squeue(folder, options):
    with open(folder / "polls", "a") as polls:
        polls.write(".")
    if options.clusters:
        print(f"CLUSTER: {options.clusters}")
    if "SQUEUE_PARTITION" not in os.environ:
        pending = folder / "pending"
        partition, reason = (
            pending.read_text().split(" ", 1) if pending.exists() else ("all", "None")
        )
        for number in running(folder, options.clusters or "home"):
            print(
                options.format.replace("%i", number).replace("%P", partition).replace("%r", reason)
            )


def scancel(folder, options):
    for number, pid in running(folder, options.clusters or "home").items():
        if number in options.numbers and "SCANCEL_PARTITION" not in os.environ:
            (folder / f"{number}.cancelled").touch()
            os.killpg(pid, signal.SIGKILL)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("numbers", nargs="*")
    parser.add_argument("-M", "--clusters")
    for flag in ("--parsable", "--test-only", "--noheader", "--all"):
        parser.add_argument(flag, action="store_true")
    for flag in ("--format", "--user"):
        parser.add_argument(flag)
    program = {"sbatch": sbatch, "squeue": squeue, "scancel": scancel}[sys.argv[2]]
    program(Path(sys.argv[1]), parser.parse_args(sys.argv[3:]))
