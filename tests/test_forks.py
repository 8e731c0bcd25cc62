"""Forked pools, which are what multiprocessing makes on Linux up to Python 3.13."""

import sys
from pathlib import Path

from processes import Processes


def test_a_forked_pool_solves_and_reads_what_its_parent_made(tmp_path):
    with Processes(tmp_path) as processes:
        run = processes.start(
            sys.executable, Path(__file__).parent / "support/forking.py", tmp_path
        )
        assert run.wait(600) == 0, run.log.read_text()
