"""Peak memory under loads that are each within every stated limit."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from http.client import HTTPConnection

from .. import overload, usage
from ..daemon import Daemon, table
from ..lab import BenchError, Lab, wait_until
from ..overload import PeakMemory, StalledCallers
from ..payloads import CLIENT_KEY, document
from ..report import Figure, Row, Target
from ..upstream import Upstream

# The manual says that freed memory is back with the system after this long.
SECONDS_TO_GIVE_BACK = 15
LEFT_OVER = Target("<", 100)

Load = Callable[[Lab, Daemon], None]


def refreshes(lab: Lab) -> Iterator[Row]:
    """peak memory when many large replies fall due together"""
    upstream, scale = Upstream(lab), lab.size(1, 10)
    for what, count, body, keys in (
        ("ordinary XML", 16, overload.ordinary_xml(9_800_000 // scale), {"format": "xml"}),
        ("`<a b='1'/>`", 16, overload.dense_xml(16_000_000 // scale), {"format": "xml"}),
        ("CSV", 16, overload.csv(14_000_000 // scale), {"format": "csv"}),
        ("JSON with jq", lab.size(200, 20), document(11_000_000 // scale), {"jq": overload.SUM_OF_PRICES}),
    ):
        url = upstream.publish("large", body)
        entries = "".join(table(f"api.e{n}", url=f"{url}?{n}", ttl="1d", **keys) for n in range(count))
        measure = f"{count} entries of {len(body) / 1e6:.2g} MB of {what}"
        yield from _measure(lab, measure, entries, _await_first_refreshes, Target("<", 1000))


def callers(lab: Lab) -> Iterator[Row]:
    """peak memory under callers and subscribers who do not read"""
    upstream, bound = Upstream(lab), Target("<", 512)
    upstream.publish("large", document(11_000_000))
    forward = overload.CLIENT + overload.caching_forward(upstream)
    yield from _measure(lab, "40 stalled listings of 45 MB", "", _stalled_listings, bound)
    yield from _measure(lab, "120 stalled subscribers, and a PUT of 4 MB", "", _stalled_subscribers, bound)
    yield from _measure(lab, "a subscriber, while an array of 0s becomes 1s", "", _changing_array, bound)
    yield from _measure(lab, "stalled readers of 11 MB, which is replaced", "", _replaced_values, bound)
    yield from _measure(lab, "120 stalled callers of a caching forward", forward, _stalled_forwards, bound)


def _measure(lab: Lab, measure: str, config: str, load: Load, bound: Target) -> Iterator[Row]:
    daemon = Daemon(lab, overload.SERVER + config, limits=[overload.MEMORY_CAP]).listen()
    peak = PeakMemory(lab, daemon)
    load(lab, daemon)
    yield Row(f"{measure}: peak", Figure(peak.end(), "MB"), target=bound)
    daemon.settle()
    time.sleep(lab.size(SECONDS_TO_GIVE_BACK, 3))
    left_over = usage.resident_bytes(daemon.process.pid) - daemon.stats()["bytes"]
    yield Row("afterwards, beyond the stored values", Figure(left_over, "MB"), target=LEFT_OVER)
    daemon.stop()


def _await_first_refreshes(_: Lab, daemon: Daemon) -> None:
    daemon.wait_until_ready()
    stats = daemon.stats()
    if stats["failures"] or stats["states"]["fresh"] != stats["keys"]:
        raise BenchError(f"not every entry was refreshed: {stats}")


def _stalled_listings(_: Lab, daemon: Daemon) -> None:
    overload.store_45_values(daemon, 1_000_000)
    with StalledCallers(daemon) as stalled:
        stalled.ask(["/v1/values?prefix="] * 40)
        stalled.expect_answers()
        daemon.settle()


def _stalled_subscribers(_: Lab, daemon: Daemon) -> None:
    with StalledCallers(daemon) as stalled:
        stalled.ask(["/v1/events"] * 120)
        stalled.expect_answers()
        daemon.call("PUT", "/v1/values/k", "x" * 4_000_000)
        wait_until("the event is held", lambda: daemon.stats()["working_memory"]["bytes"] >= 4_000_000)
        daemon.settle()


def _changing_array(lab: Lab, daemon: Daemon) -> None:
    count = lab.size(4_000_000, 400_000)
    daemon.call("PUT", "/v1/values/k", [0] * count)
    with closing(HTTPConnection("127.0.0.1", daemon.port, timeout=120)) as subscriber:
        subscriber.request("GET", "/v1/events")
        events = subscriber.getresponse()
        daemon.call("PUT", "/v1/values/k", [1] * count)
        data = next(line for line in events if line.startswith(b"data: "))
    if json.loads(data[6:])["value"] != [1] * count or len(data) > 2.01 * (2 * count):
        raise BenchError(f"the event has {len(data):,} bytes, or not the new value")


def _replaced_values(lab: Lab, daemon: Daemon) -> None:
    with StalledCallers(daemon) as stalled:
        for version in range(lab.size(120, 20)):
            overload.put_when_there_is_room(daemon, "k", f"{version}" + "x" * 11_000_000)
            stalled.ask(["/v1/values/k"])
        stalled.expect_answers()


def _stalled_forwards(_: Lab, daemon: Daemon) -> None:
    with StalledCallers(daemon) as stalled:
        stalled.ask((f"/v1/forward/files/large?{number}" for number in range(120)), CLIENT_KEY)
        stalled.expect_answers()
        daemon.settle()
