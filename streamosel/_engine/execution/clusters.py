"""Clients for `--workers` and `--scheduler`."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

from streamosel._errors import InputError, RunError, whole_number

# Without an address, dask serves its web pages on every interface even when the dashboard is off.
LOOPBACK = "127.0.0.1:0"
_IDLE_WORKER_BYTES = 250_000_000
# In Python 3.11, dask's profiler can deadlock a worker for good (CPython's issue 106883).
WORKER_VARIABLES = (
    {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"} if sys.version_info < (3, 12) else {}
)


class DeferredClient:
    """The client of a cluster of single-threaded workers that starts with the first task.

    Work that is finished or refused so starts no process and queues no batch job. And a run is
    planned for all the workers that were asked for, not for those that happened to arrive first.
    """

    def __init__(self, workers: int, start: Callable[[], Any]) -> None:
        self._start, self._client = start, None
        self.cluster = SimpleNamespace(plan=range(workers))  # dask's name for those asked for

    def nthreads(self) -> dict[str, int]:
        return {"any": 1} if self._client is None else self._client.nthreads()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if self._client is None:
            self._client = self._start()
        return getattr(self._client, name)


@contextlib.contextmanager
def deferred(
    workers: int, cluster: Callable[[], contextlib.AbstractContextManager[Any]]
) -> Iterator[DeferredClient]:
    with contextlib.ExitStack() as stack:
        yield DeferredClient(workers, lambda: stack.enter_context(cluster()))


def checked_workers(workers: object) -> int:
    """A slip of the finger must not start more processes than this machine can hold."""
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    count = whole_number("workers", workers)
    most = max(min(max(4 * CPU_COUNT, 32), MEMORY_LIMIT // _IDLE_WORKER_BYTES), 1)
    if count > most:
        raise InputError(
            f"{count} workers are too many for this machine's {CPU_COUNT} cores and "
            f"{MEMORY_LIMIT / 1e9:.3g} GB. Give at most {most}, or use --scheduler or SLURM."
        )
    return count


def connected(workers: int | None, scheduler: str | None) -> contextlib.AbstractContextManager[Any]:
    """A client for the `client` keyword, or None for threads in this process."""
    if workers and scheduler is not None:
        raise InputError("Give either --workers, for a local cluster, or --scheduler, not both.")
    if workers:
        return deferred(checked_workers(workers), partial(_local, workers))
    return contextlib.nullcontext() if scheduler is None else _remote(scheduler)


@contextlib.contextmanager
def _local(workers: int) -> Iterator[Any]:
    from dask import config
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=LOOPBACK,
            worker_dashboard_address=LOOPBACK,
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,  # the budget is kept by planning, not by pausing workers
            silence_logs=logging.CRITICAL,
            config=config.merge(config.config, config.collect_env(WORKER_VARIABLES)),
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextlib.contextmanager
def _remote(address: str) -> Iterator[Any]:
    from distributed.utils import silence_logging_cmgr

    # Dask logs tracebacks for what is explained here.
    with silence_logging_cmgr(logging.CRITICAL), _client_of(address) as client:
        try:
            yield client
        except Exception as error:
            if client.status == "running":
                raise
            raise RunError(
                f"The scheduler at {address} was lost. Start it again; the same command resumes."
            ) from error


def _client_of(address: str) -> Any:
    from distributed import Client

    host, _, port = address.rpartition("://")[2].rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"{address!r} is no scheduler address. Write it as tcp://HOST:PORT.")
    tls = "For tls://, set the DASK_DISTRIBUTED__COMM__TLS__ variables; see docs/clusters.md."
    try:
        return Client(address, set_as_default=False)
    except (ValueError, TypeError, RuntimeError, FileNotFoundError) as error:
        remedy = (
            tls if address.startswith("tls") else "Check the address, and its tcp:// or tls://."
        )
        raise InputError(f"Cannot use the scheduler {address}: {error}. {remedy}") from None
    except OSError as error:
        raise RunError(
            f"Cannot reach the scheduler at {address} ({error}). Check that it runs, and that "
            "both sides use tcp://, or both tls:// with certificates from one authority."
        ) from None
