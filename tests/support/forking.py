"""Uses streamosel, and then again in forked pools. Run as `forking.py FOLDER_OR_URL`.

It is a program of its own, since pytest's process holds libraries that do not survive a fork.
"""

import gc
import http.server
import multiprocessing
import signal
import sys
import threading
import time
import warnings

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

import streamosel as so
from streamosel._filesystems.paths import locate
from streamosel._models import tangent
from streamosel._models.tangent.model import _TURNS

MATRICES = np.random.default_rng(0).normal(size=(60, 3, 3)) * [4, 1, 0.25]
PATIENCE_SECONDS = 120
inherited = {}


def in_a_fork(function, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(PATIENCE_SECONDS)


def solve(out):
    return so.oseledets_vectors(inherited["cocycle"], 2, out=out).vectors.values


def read(name):
    return inherited[name].values


def stores_and_lazy_results(folder):
    inherited["cocycle"] = so.write_cocycle(f"{folder}/c.zarr", MATRICES)
    expected = solve(f"{folder}/parent.zarr")
    inherited["lazy"] = so.oseledets_vectors(
        f"{folder}/c.zarr", 2, out=f"{folder}/parent.zarr"
    ).vectors
    np.testing.assert_array_equal(in_a_fork(solve, f"{folder}/child.zarr"), expected)
    np.testing.assert_array_equal(in_a_fork(read, "lazy"), expected)
    np.testing.assert_array_equal(read("lazy"), expected)


def logistic(t, x):
    return 3.9 * x * (1 - x)


def follow(function=logistic):
    return so.tangent_cocycle(function, [0.3], 20, kind="map").orbit


def read_and_let_go():
    values = inherited.pop("orbit").values
    gc.collect()
    return values


def an_orbit_in_a_scratch_folder():
    tangent._HELD_BYTES = 0
    inherited["orbit"] = follow()
    expected = read("orbit")
    np.testing.assert_array_equal(in_a_fork(read_and_let_go), expected)
    np.testing.assert_array_equal(read("orbit"), expected)


def orbit_with_a_new_compilation():
    assert numba.njit(lambda: 1)() == 1
    return follow().values


def while_other_threads_hold_locks():
    calling, compiling, done = threading.Event(), threading.Event(), threading.Event()

    def slow(t, x):
        if _TURNS._is_owned():
            calling.set()
            done.wait()
        return logistic(t, x)

    def compile_slowly():
        with global_compiler_lock:
            compiling.set()
            time.sleep(0.5)

    threading.Thread(target=follow, args=[slow], daemon=True).start()
    assert calling.wait(PATIENCE_SECONDS)
    threading.Thread(target=compile_slowly, daemon=True).start()
    compiling.wait()
    found = in_a_fork(orbit_with_a_new_compilation)
    done.set()
    np.testing.assert_array_equal(found, follow().values)


def from_within_a_run(folder):
    def matrices():
        assert in_a_fork(signal.getsignal, signal.SIGTERM) == signal.SIG_DFL
        yield np.eye(2)

    so.write_cocycle(f"{folder}/within.zarr", matrices())


class KeepsAlive(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Length", "2")
        self.end_headers()
        self.wfile.write(b"ok")


def read_and_collect(file):
    content = file.read()
    gc.collect()
    gc.collect()  # what the finalisers of the first round let go
    return content


def the_parents_connections_stay_open():
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), KeepsAlive)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    file = locate(f"http://127.0.0.1:{server.server_port}/file")
    warnings.filterwarnings("error", "Waiting for")
    assert file.read() == in_a_fork(read_and_collect, file) == file.read() == b"ok"


if __name__ == "__main__":
    stores_and_lazy_results(sys.argv[1])
    if "://" in sys.argv[1]:
        the_parents_connections_stay_open()
    else:
        an_orbit_in_a_scratch_folder()
        from_within_a_run(sys.argv[1])
        while_other_threads_hold_locks()
