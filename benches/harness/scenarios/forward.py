"""Requests through a forward, against nginx as a proxy."""

import time
from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPConnection

from .. import usage
from ..client import call
from ..daemon import Daemon, table
from ..lab import BenchError, Lab
from ..nginx import start_nginx
from ..payloads import CLIENT_KEY, TOKEN, document
from ..report import Figure, Row, Target
from ..upstream import Upstream
from ..wrk import Load, race

ROUTE = "/v1/forward/api"
SLOW_BYTES_A_SECOND = 100e6


def cached(lab: Lab) -> Iterator[Row]:
    """cached GETs through a forward, against nginx's proxy_cache"""
    upstream = Upstream(lab)
    upstream.publish("value", document(1_000))
    yield from _race(lab, upstream, "/v1/values/value", Target("≥", 1.1), cache=True)
    if len(upstream.arrivals()["/v1/values/value"]) > 3:
        raise BenchError("a contender went back to the upstream, so not every read was a hit")


def uncached(lab: Lab) -> Iterator[Row]:
    """uncached GETs through a forward, against nginx's proxy_pass with keep-alive"""
    yield from _race(lab, Upstream(lab), "/fixed", Target("≥", 0.8), cache=False)


def slow_download(lab: Lab) -> Iterator[Row]:
    """the memory that a 1 GiB download to a slow caller adds"""
    upstream, size = Upstream(lab), lab.size(1 << 30, 64 << 20)
    with upstream.file("large").open("wb") as file:
        file.truncate(size)
    daemon = _daemon(lab, upstream, cache=False)
    call(daemon.port, "GET", f"{ROUTE}/fixed", key=CLIENT_KEY)
    before = daemon.settled_memory()
    received = _read_slowly(daemon.port, f"{ROUTE}/v1/values/large")
    if received != size:
        raise BenchError(f"{received:,} of {size:,} bytes came")
    added = Figure(usage.peak_resident_bytes(daemon.process.pid) - before, "MB")
    yield Row(f"memory added by {size >> 20:,} MiB to a slow caller", added, target=Target("<", 20))


def _read_slowly(port: int, path: str) -> int:
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", path, headers={"Authorization": f"Bearer {CLIENT_KEY}"})
        response, received = connection.getresponse(), 0
        time.sleep(2)
        while piece := response.read(1 << 20):
            received += len(piece)
            time.sleep(len(piece) / SLOW_BYTES_A_SECOND)
        return received


def _daemon(lab: Lab, upstream: Upstream, *, cache: bool) -> Daemon:
    config = table("client.sdk", key=CLIENT_KEY, forward=["api"])
    # One place is kept for polls.
    config += table(f'host."127.0.0.1:{upstream.port}"', concurrency=65)
    config += table("api.token", url=f"{upstream.url}/token")
    config += table("api.token.oauth2", client_id="bench", client_secret="bench-secret")
    config += table("forward.api", url=upstream.url, bearer="{{ api.token }}")
    config += table("forward.api.cache", ttl="1h") if cache else ""
    return Daemon(lab, config).start()


def _race(lab: Lab, upstream: Upstream, path: str, target: Target, *, cache: bool) -> Iterator[Row]:
    daemon = _daemon(lab, upstream, cache=cache)
    words = {"upstream_port": upstream.port, "token": TOKEN, "cache": "replies" if cache else "off"}
    nginx, port = start_nginx(
        lab, lab.folder("nginx"), lab.settings.server_core, "nginx-forward.conf", **words
    )
    loads = {
        "freshd": Load(daemon.process, daemon.port, ROUTE + path, CLIENT_KEY),
        "nginx": Load(nginx, port, ROUTE + path, CLIENT_KEY),
    }
    expected = call(upstream.port, "GET", path).body
    for name, load in loads.items():
        if call(load.port, "GET", load.path, key=CLIENT_KEY).body != expected:
            raise BenchError(f"{name} does not serve the upstream's bytes")
    rounds = race(lab, loads)
    rates = {name: Figure(r.rate for r in results) for name, results in rounds.items()}
    costs = {name: Figure((r.cpu_each for r in results), "µs") for name, results in rounds.items()}
    yield Row("requests a second", rates["freshd"], ("nginx", rates["nginx"]), target)
    yield Row("CPU time a request", costs["freshd"], ("nginx", costs["nginx"]))
