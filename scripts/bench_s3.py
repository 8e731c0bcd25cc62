"""What a delay on each request costs, against a real S3 server on loopback.

python scripts/bench_s3.py STORE [--weed PROGRAM] [--delay SECONDS] [--repeats N]

STORE is a cocycle of about 1 GB, such as 4000 steps of `streamosel generate cylinder`. The server
is SeaweedFS, which conda-forge has as `seaweedfs`. Each case runs in this process, through the same
proxy with and without the delay, and its best time counts. It takes one to two minutes.
"""

import argparse
import contextlib
import json
import multiprocessing
import os
import select
import socket
import socketserver
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

import streamosel as so

HOST = "127.0.0.1"
BUCKET = "s3://bench"
START_SECONDS = 60


class Proxy(socketserver.ThreadingTCPServer):
    """Holds back each request. One is in flight from then until its answer begins.

    In a chain, each request begins after the answer to the one before, and so may depend on it.
    """

    daemon_threads, request_queue_size = True, 256

    def __init__(self, target):
        super().__init__((HOST, 0), Connection)
        self.target, self.lock = target, threading.Lock()
        self.delay = multiprocessing.Value("d", 0, lock=False)
        self.requests, self.in_flight, self.most_in_flight, self.chain = (
            multiprocessing.Value("i", 0, lock=False) for _ in range(4)
        )

    def begin(self):
        """Returns the length of the longest chain that ends in this request."""
        with self.lock:
            self.requests.value += 1
            self.in_flight.value += 1
            self.most_in_flight.value = max(self.most_in_flight.value, self.in_flight.value)
            return self.chain.value + 1

    def end(self, chain):
        with self.lock:
            self.in_flight.value -= 1
            self.chain.value = max(self.chain.value, chain)


class Connection(socketserver.BaseRequestHandler):
    def handle(self):
        proxy, client, chain = self.server, self.request, 0  # while no request is in flight
        buffer = memoryview(bytearray(1 << 20))
        with contextlib.suppress(OSError), socket.create_connection(proxy.target) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                ready = select.select([client, server], [], [])[0][0]
                if not (size := ready.recv_into(buffer)):
                    break
                if ready is client and not chain:
                    chain = proxy.begin()
                    time.sleep(proxy.delay.value)
                elif ready is server and chain:
                    proxy.end(chain)
                    chain = 0
                (server if ready is client else client).sendall(buffer[:size])
        if chain:
            proxy.end(chain)


def free_ports(count):
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


@contextlib.contextmanager
def seaweed(program, folder):
    """Yields the port of its S3 service."""
    parts = ("master", "volume", "filer", "s3")
    names = [f"{part}.port{kind}" for part in parts for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    keys = [{"accessKey": "dummy", "secretKey": "dummy"}]
    identity = {"name": "bench", "credentials": keys, "actions": ["Admin", "Read", "Write", "List"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    options = {
        **ports,
        "dir": folder,
        "ip": HOST,
        "ip.bind": HOST,
        "master.telemetry": "false",
        "master.volumeSizeLimitMB": 1024,
        "volume.max": 32,
        "s3": "true",
        "s3.config": folder / "s3.json",
        "s3.port.iceberg": 0,
        "s3.localSocket": folder / "s3.sock",
        "filer.localSocket": folder / "filer.sock",
    }
    words = [program, "server", *(f"-{name}={value}" for name, value in options.items())]
    with open(folder / "log", "w") as log:
        server = subprocess.Popen(words, stdout=log, stderr=log, cwd=folder)
    try:
        deadline = time.monotonic() + START_SECONDS
        while not accepts(ports["s3.port"]):
            if server.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"The server did not start:\n{(folder / 'log').read_text()}")
            time.sleep(0.1)
        yield ports["s3.port"]
    finally:
        server.kill()
        server.wait()


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


@contextlib.contextmanager
def proxy_of(port):
    """It runs in a process of its own, so that it does not compete for the interpreter."""
    with Proxy((HOST, port)) as proxy:
        process = multiprocessing.get_context("fork").Process(target=proxy.serve_forever)
        process.start()
        try:
            yield proxy
        finally:
            process.kill()
            process.join()


def use_only(port, folder):
    """Leave nothing of the user's AWS set-up in force."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(
        AWS_ENDPOINT_URL=f"http://{HOST}:{port}",
        AWS_ACCESS_KEY_ID="dummy",
        AWS_SECRET_ACCESS_KEY="dummy",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=str(folder / "none"),
        AWS_SHARED_CREDENTIALS_FILE=str(folder / "none"),
    )
    import fsspec

    fsspec.config.conf.clear()


def upload(store, url):
    import fsspec

    files = fsspec.filesystem("s3")
    files.mkdir(BUCKET)
    paths = [path for path in store.rglob("*") if path.is_file()]
    keys = [f"{url}/{path.relative_to(store)}" for path in paths]
    files.put(list(map(str, paths)), keys, batch_size=8)
    return sum(path.stat().st_size for path in paths)


def compare(name, case, proxy, delay, repeats):
    seconds = {0: [], delay: []}
    for _ in range(repeats):
        for proxy.delay.value in seconds:
            proxy.requests.value = proxy.most_in_flight.value = proxy.chain.value = 0
            began = time.perf_counter()
            case()
            seconds[proxy.delay.value].append(time.perf_counter() - began)
    plain, delayed = map(min, seconds.values())
    print(
        f"{name:18} {plain:5.2f} s, delayed {delayed:5.2f} s, ratio {delayed / plain:.2f}; "
        f"{proxy.requests.value} requests, at most {proxy.most_in_flight.value} in flight, "
        f"longest chain {proxy.chain.value}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path)
    parser.add_argument("--weed", default="weed", help="the SeaweedFS program")
    parser.add_argument("--delay", type=float, default=0.03)
    parser.add_argument("--repeats", type=int, default=2)
    given = parser.parse_args()
    warnings.simplefilter("ignore", so.StreamoselWarning)
    url, outputs = f"{BUCKET}/c.zarr", (f"{BUCKET}/e{n}.zarr" for n in range(2 * given.repeats))
    expected = so.lyapunov_exponents(given.store, 4).exponents  # this also loads the compiled code

    def exponents(out=None):
        found = so.lyapunov_exponents(url, 4, out=out).exponents
        assert abs(found - expected).max() < 1e-10

    def verify():
        assert so.verify(url)["ok"]

    cases = {
        "exponents": exponents,
        "exponents, out=s3": lambda: exponents(next(outputs)),
        "verify": verify,
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        seaweed(given.weed, Path(folder)) as port,
        proxy_of(port) as proxy,
    ):
        use_only(proxy.server_address[1], Path(folder))
        size = upload(given.store, url)
        so.info(url)  # the first request sets up the client
        print(f"{size / 1e9:.2f} GB, k = 4, {given.delay * 1000:.0f} ms on each request")
        for name, case in cases.items():
            compare(name, case, proxy, given.delay, given.repeats)


if __name__ == "__main__":
    main()
