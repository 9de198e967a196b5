"""A million polled entries: their memory, their punctuality, and what it costs to look at them."""

import itertools
import json
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from statistics import median

from .. import usage
from ..daemon import Daemon, table
from ..lab import Lab, timed
from ..report import Figure, Row, Target
from ..upstream import Upstream
from . import schedule

FILES = 10
DASHBOARD = ("/v1/stats", "/v1/entries?limit=50")
VIEWS = {
    "/v1/stats": ("/v1/stats",),
    "/metrics": ("/metrics",),
    "the dashboard's first page": DASHBOARD,
    "its list of failing entries": ("/v1/entries?limit=50&failing=true",),
}


def against_a_thousand(lab: Lab) -> Iterator[Row]:
    """memory, lateness and statistics with 1,000,000 entries, each due every 5 minutes"""
    count, period = lab.size((1_000_000, 300), (3_000, 5))
    few, upstream = _start(lab, Upstream(lab), 1_000, period), Upstream(lab)
    many = _start(lab, upstream, count, period)
    many.expect_keys(count)

    with _onlookers(many):
        yield from schedule.watch(many, upstream, count, period, periods=1)
    growth = usage.resident_bytes(many.process.pid) - usage.resident_bytes(few.process.pid)
    each = Figure(growth / (count - 1_000), "B")
    yield Row(f"memory with its value, each of {count:,} entries", each, target=Target("<", 1_000))

    for name, paths in VIEWS.items():
        rounds = lab.alternate({"many": partial(_time, many, paths), "few": partial(_time, few, paths)})
        against = ("1,000 entries", Figure(rounds["few"], "ms"))
        yield Row(f"{name}, {count:,} entries", Figure(rounds["many"], "ms"), against, Target("≤", 2))


def _start(lab: Lab, upstream: Upstream, count: int, period: int) -> Daemon:
    """One file has a limit of 64 MiB, so the entries are in several."""
    folder = lab.folder("entries")
    for part in range(FILES):
        entries = (table(f"api.e{n}", url=upstream.small(n)) for n in range(part, count, FILES))
        (folder / f"{part}.toml").write_text("".join(entries))
    include = f"include = {json.dumps(str(folder / '*.toml'))}\n"
    return Daemon(lab, include + table("defaults", every=period, jitter=0)).start()


def _look(daemon: Daemon, paths: tuple[str, ...]) -> None:
    for path in paths:
        daemon.call("GET", path)


def _time(daemon: Daemon, paths: tuple[str, ...]) -> float:
    return median(timed(partial(_look, daemon, paths)) for _ in range(21))


@contextmanager
def _onlookers(daemon: Daemon) -> Iterator[None]:
    """Makes the calls of an open dashboard each second, and those of Prometheus every 15 s."""
    done = threading.Event()

    def keep_looking() -> None:
        for second in itertools.count():
            _look(daemon, DASHBOARD if second % 15 else (*DASHBOARD, "/metrics"))
            if done.wait(1):
                return

    with ThreadPoolExecutor() as pool:
        looking = pool.submit(keep_looking)
        try:
            yield
        finally:
            done.set()
        looking.result()
