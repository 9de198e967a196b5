"""A 10 MiB reply against a 1 MiB one, and against jq."""

import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial

from .. import usage
from ..binaries import installed
from ..daemon import Daemon, table
from ..lab import BenchError, Lab, timed
from ..payloads import listing
from ..process import Process
from ..report import Figure, Row, Target
from ..upstream import Upstream
from ..wrk import Load, Round

PROCESSORS: dict[str, dict[str, str]] = {
    "kept whole": {},
    "through `$.meta.count`": {"jsonpath": "$.meta.count"},
    "through `$.items[*].id`": {"jsonpath": "$.items[*].id"},
    "through jq": {"jq": "{version, total: (.items | map(.price) | add)}"},
}
ABOUT_TEN_TIMES = Target("≤", 12)
# At most this share of jq's time, and this many times the reply's size in memory.
BOUNDS = {"kept whole": (0.15, 3), "through `$.meta.count`": (0.15, 3), "through `$.items[*].id`": (0.25, 4)}


@dataclass(frozen=True)
class Cost:
    seconds: float
    # With the checkpoint, which follows the answer.
    cpu_seconds: float


class Replies:
    """Two versions of a reply in each size, so that no refresh gets the reply that came before."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._upstream = Upstream(lab)
        self._versions = itertools.cycle((0, 1))
        kibibytes = lab.size(1024, 100)
        self.small, self.large = (f"{kibibytes * times / 1024:.2g} MiB" for times in (1, 10))
        for name, size in (("tiny", 1_000), (self.small, kibibytes * 1024), (self.large, kibibytes * 10_240)):
            for version in (0, 1):
                self._upstream.publish(f"{name}-{version}", listing(size, version))
        self.large_file = self._upstream.file(f"{self.large}-0")

    def start_daemon(self, processor: str) -> Daemon:
        url = self._upstream.alias("reply", f"tiny-{next(self._versions)}")
        config = table("api.reply", url=url, mode="manual", min_gap=0, **PROCESSORS[processor])
        config += table("api.other", url=self._upstream.changing("other"), ttl="1d")
        return Daemon(self._lab, config).start()

    def refresh(self, daemon: Daemon, size: str) -> float:
        self._upstream.alias("reply", f"{size}-{next(self._versions)}")
        return timed(lambda: daemon.call("POST", "/v1/refresh/reply"))

    def cost(self, processor: str, size: str) -> Cost:
        """Of a value that replaces one of its own size, as in a running daemon."""
        daemon = self.start_daemon(processor)
        self.refresh(daemon, size)
        daemon.settle()
        cpu_before = usage.cpu_seconds(daemon.process.pid)
        seconds = self.refresh(daemon, size)
        daemon.settle()
        cpu = usage.cpu_seconds(daemon.process.pid) - cpu_before
        daemon.stop()
        return Cost(seconds, cpu)


def duration(lab: Lab) -> Iterator[Row]:
    """time for a 10 MiB reply against 1 MiB, and the delay to other reads"""
    replies = Replies(lab)

    figures = {}
    for processor in PROCESSORS:
        costs = lab.alternate(
            {s: partial(replies.cost, processor, s) for s in (replies.small, replies.large)}
        )
        times = {size: Figure((cost.seconds for cost in rounds), "ms") for size, rounds in costs.items()}
        figures[processor], small = times[replies.large], (replies.small, times[replies.small])
        yield Row(f"refresh of {replies.large}, {processor}", figures[processor], small, ABOUT_TEN_TIMES)
    yield from _delay_to_reads(lab, replies, figures["kept whole"])


def against_jq(lab: Lab) -> Iterator[Row]:
    """time for a 10 MiB reply, against `jq .meta.count` on the file"""
    replies = Replies(lab)

    def jq() -> Cost:
        command = [installed("jq"), ".meta.count", str(replies.large_file)]
        began = time.perf_counter()
        if Process(lab, lab.folder("jq"), lab.settings.server_core, command).output() != "0\n":
            raise BenchError("jq did not find the count")
        seconds = time.perf_counter() - began
        return Cost(seconds, seconds)

    trials: dict[str, Callable[[], Cost]] = {
        name: partial(replies.cost, name, replies.large) for name in BOUNDS
    }
    costs = lab.alternate({"jq": jq, **trials})
    peer = ("`jq .meta.count`", Figure((cost.seconds for cost in costs["jq"]), "ms"))
    for processor, (share, _) in BOUNDS.items():
        refresh = f"refresh of {replies.large}, {processor}"
        yield Row(
            refresh, Figure((cost.seconds for cost in costs[processor]), "ms"), peer, Target("≤", share)
        )
        cpu = Figure((cost.cpu_seconds for cost in costs[processor]), "ms")
        yield Row(f"CPU time of a {refresh}, until the daemon is idle", cpu, peer)


def _delay_to_reads(lab: Lab, replies: Replies, refresh_time: Figure) -> Iterator[Row]:
    daemon = replies.start_daemon("kept whole")
    reader = Load(daemon.process, daemon.port, "/v1/values/other", connections=1)

    def during_refreshes() -> Round:
        running = reader.start(lab)
        while running.process.is_running():
            replies.refresh(daemon, replies.large)
        daemon.settle()
        return running.result()

    rounds = lab.alternate({"busy": during_refreshes, "calm": lambda: reader.run(lab)})
    p99 = {name: Figure((r.p99 for r in results), "ms") for name, results in rounds.items()}
    slowest = {name: Figure((r.slowest for r in results), "ms") for name, results in rounds.items()}
    during = f"other reads during {replies.large} refreshes"
    # Reads that queued behind a refresh would take about as long as it does.
    yield Row(f"p99 of {during}", p99["busy"], ("one refresh", refresh_time), Target("≤", 0.1))
    yield Row(f"p99 of {during}", p99["busy"], ("no refreshes", p99["calm"]))
    yield Row(f"slowest of {during}", slowest["busy"], ("no refreshes", slowest["calm"]))


def peak_growth(daemon: Daemon, refresh: Callable[[], object]) -> float:
    """How far `refresh` raises the peak memory of `daemon` and its workers. It then stops the daemon."""
    pid = daemon.process.pid
    before = peak = usage.peak_resident_bytes(pid)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(refresh)
        # A worker process takes its high-water mark with it when it ends.
        while not wait([running], timeout=0.005).done:
            peak = max(peak, usage.peak_resident_bytes(pid))
    running.result()
    daemon.settle()
    peak = max(peak, usage.peak_resident_bytes(pid))
    daemon.stop()
    return peak - before


def memory(lab: Lab) -> Iterator[Row]:
    """peak memory for a 10 MiB reply, against 1 MiB and against its size"""
    replies = Replies(lab)
    body = ("the reply", Figure(replies.large_file.stat().st_size, "MB"))

    def growth(processor: str, size: str) -> float:
        daemon = replies.start_daemon(processor)
        return peak_growth(daemon, partial(replies.refresh, daemon, size))

    for processor in PROCESSORS:
        peaks = lab.alternate({s: partial(growth, processor, s) for s in (replies.small, replies.large)})
        large, small = Figure(peaks[replies.large], "MB"), Figure(peaks[replies.small], "MB")
        measure = f"peak memory added by {replies.large}, {processor}"
        yield Row(measure, large, (replies.small, small), ABOUT_TEN_TIMES)
        if processor in BOUNDS:
            _, bodies = BOUNDS[processor]
            yield Row(measure, large, body, Target("≤", bodies))
        else:
            yield Row(measure, large, body, Target("≤", 10))
