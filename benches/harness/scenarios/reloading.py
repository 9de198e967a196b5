"""How long writes, renewals and reads wait while a reload changes very many entries."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event

from ..client import Client
from ..daemon import Daemon, table
from ..lab import Lab, timed
from ..report import Figure, Row, Target
from ..upstream import Upstream

CALLS = {
    "write": ("PUT", "/v1/values/note", "text"),
    "renewal": ("POST", "/v1/refresh/token", None),
    "read": ("GET", "/v1/values/steady", None),
}
BETWEEN_CALLS = 0.002

# The longest wait of each kind of call, in seconds.
Waits = dict[str, float]


def waits(lab: Lab) -> Iterator[Row]:
    """the longest waits during reloads of 100,000 entries, against 10,000 and against no reload"""
    upstream = Upstream(lab)
    few, many = lab.size((10_000, 100_000), (1_000, 10_000))
    rounds = lab.alternate({str(count): partial(_trial, lab, upstream, count) for count in (few, many)})

    def longest(count: int, during: str, kind: str) -> Figure:
        return Figure((trial[during][kind] for trial in rounds[str(count)]), "ms")

    for kind in ("write", "renewal"):
        against = (f"{few:,} entries", longest(few, "removes", kind))
        measure = f"longest {kind} while a reload removes {many:,} entries"
        yield Row(measure, longest(many, "removes", kind), against, Target("≤", 2))
    for during in ("adds", "keeps", "retimes", "removes"):
        against = ("no reload", longest(many, f"after it {during}", "read"))
        measure = f"longest read while a reload {during} {many:,} entries"
        yield Row(measure, longest(many, during, "read"), against, Target("≤", 3))


def _trial(lab: Lab, upstream: Upstream, count: int) -> dict[str, Waits]:
    """The waits during each kind of reload, and for just as long afterwards."""
    base = table("api.token", url=upstream.small("token"), secret=True, every="1h", min_gap=0)
    daemon = Daemon(lab, base).start()
    daemon.call("PUT", "/v1/values/steady", "text")
    found: dict[str, Waits] = {}
    edits = (("adds", count, "1h"), ("keeps", count, "1h"), ("retimes", count, "2h"), ("removes", 0, ""))
    for during, left, every in edits:
        entries = (table(f"api.e{n}", url=upstream.small(n), every=every) for n in range(left))
        daemon.configure(base + "".join(entries))
        seconds, found[during] = _while_calling(daemon, lambda: daemon.call("POST", "/v1/reload"))
        daemon.settle()
        _, found[f"after it {during}"] = _while_calling(daemon, partial(time.sleep, seconds))
        daemon.expect_keys(left + 3)
    daemon.stop()
    return found


def _while_calling(daemon: Daemon, action: Callable[[], object]) -> tuple[float, Waits]:
    done = Event()

    def longest_wait(method: str, path: str, body: object) -> float:
        client, longest = Client(daemon.port, daemon.admin_key), 0.0
        while not done.wait(BETWEEN_CALLS):
            began = time.perf_counter()
            client.send(method, path, body)
            client.receive()
            longest = max(longest, time.perf_counter() - began)
        client.close()
        return longest

    with ThreadPoolExecutor(len(CALLS)) as pool:
        callers = {kind: pool.submit(longest_wait, *arguments) for kind, arguments in CALLS.items()}
        try:
            seconds = timed(action)
        finally:
            done.set()
        return seconds, {kind: caller.result() for kind, caller in callers.items()}
