"""Loads that ask for far more memory than a daemon has, and the means to watch it under them."""

import socket
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Self

from . import usage
from .client import call
from .daemon import Daemon, table
from .lab import BenchError, Lab, wait_until
from .payloads import CLIENT_KEY
from .upstream import Upstream

# A daemon that maps more than this for its data aborts. mimalloc maps 1 GiB at a time.
MEMORY_CAP = f"--data={3 << 30}"
SERVER = table("server", max_memory="64MiB")
CLIENT = table("client.sdk", key=CLIENT_KEY, forward=["*"])
SUM_OF_PRICES = ".items | map(.price) | add"


def ordinary_xml(size: int) -> bytes:
    item = '<item id="{0}"><name>item {0}</name><price currency="EUR">{0}.25</price><tag>a</tag></item>'
    return b"<items>" + _rows(item, size) + b"</items>"


def dense_xml(size: int) -> bytes:
    return b"<r>" + b"<a b='1'/>" * (size // 10) + b"</r>"


def csv(size: int) -> bytes:
    """Its fields are long, so that the table is within `max_body` as JSON too."""
    return b"id,text\n" + _rows("{0}," + "lorem ipsum " * 12 + "\n", size)


def _rows(template: str, size: int) -> bytes:
    count = size // len(template.format(100_000))
    return "".join(template.format(100_000 + number) for number in range(count)).encode()


def caching_forward(upstream: Upstream) -> str:
    return table("forward.files", url=f"{upstream.url}/v1/values") + table("forward.files.cache", ttl="1h")


def store_45_values(daemon: Daemon, size: int) -> None:
    for number in range(45):
        daemon.call("PUT", f"/v1/values/stored-{number}", "x" * size)


def put_when_there_is_room(daemon: Daemon, key: str, value: object) -> None:
    def is_stored() -> bool:
        reply = call(daemon.port, "PUT", f"/v1/values/{key}", value, key=daemon.admin_key, check=False)
        if reply.status == 503:
            time.sleep(1)
        elif reply.status >= 300:
            raise BenchError(f"a PUT was answered with {reply.status}: {reply.body!r}")
        return reply.status != 503

    wait_until("a PUT finds room", is_stored, patience=60)


class StalledCallers:
    """Callers that each send a request, and read nothing but its status."""

    def __init__(self, daemon: Daemon) -> None:
        self._port = daemon.port
        self._sockets: list[socket.socket] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        for caller in self._sockets:
            caller.close()

    def ask(self, paths: Iterable[str], key: str | None = None) -> None:
        authorization = f"Authorization: Bearer {key}\r\n" if key else ""
        for path in paths:
            caller = socket.socket()
            self._sockets.append(caller)
            caller.settimeout(120)
            caller.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            caller.connect(("127.0.0.1", self._port))
            caller.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n{authorization}\r\n".encode())

    def expect_answers(self) -> None:
        """Waits until each is served or refused. Guards a figure against a load that never took hold."""
        statuses = {caller.recv(12)[9:] for caller in self._sockets}
        # A forward answers 429 to a caller who has waited too long for its turn at the host.
        if b"200" not in statuses or not statuses <= {b"200", b"429", b"503"}:
            raise BenchError(f"stalled callers were answered with {statuses}")


class PeakMemory:
    """The most that a daemon and its jq workers held together. Workers come and go, so it is sampled."""

    def __init__(self, lab: Lab, daemon: Daemon) -> None:
        self._pid, self._sampled = daemon.process.pid, 0.0
        self._is_over = threading.Event()
        lab.cleanup.callback(self._is_over.set)
        threading.Thread(target=self._sample, daemon=True).start()

    def _sample(self) -> None:
        with suppress(OSError):
            while not self._is_over.wait(0.05):
                self._sampled = max(self._sampled, usage.resident_bytes(self._pid))

    def end(self) -> float:
        self._is_over.set()
        return max(self._sampled, usage.peak_resident_bytes(self._pid))
