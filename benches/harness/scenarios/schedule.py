"""Whether 100,000 entries are polled on time."""

import math
import re
import time
from collections.abc import Iterator
from itertools import pairwise

from .. import usage
from ..daemon import Daemon, polled_entries
from ..lab import BenchError, Lab
from ..report import Figure, Row, Target, percentile
from ..upstream import Upstream

ON_TIME = Target("≤", 50)


def punctuality(lab: Lab) -> Iterator[Row]:
    """missed and late polls of 100,000 entries, each due every 60 s"""
    upstream = Upstream(lab)
    count, period = lab.size((100_000, 60), (300, 3))
    daemon = Daemon(lab, polled_entries(upstream, count, every=period, jitter=0)).start()
    yield from watch(daemon, upstream, count, period, periods=2)


def watch(daemon: Daemon, upstream: Upstream, count: int, period: int, periods: int) -> Iterator[Row]:
    """How well a daemon that has just become ready keeps to its schedule. No other may use the upstream."""
    grace = min(5, period / 12)
    buckets_before, cpu_before = _lateness_buckets(daemon), usage.cpu_seconds(daemon.process.pid)
    span = periods * period + grace
    time.sleep(span)
    ended = time.time()
    cpu = usage.cpu_seconds(daemon.process.pid) - cpu_before
    buckets = {bound: total - buckets_before[bound] for bound, total in _lateness_buckets(daemon).items()}
    failures = daemon.stats()["failures"]

    polls = upstream.arrivals().values()
    if len(polls) != count:
        raise BenchError(f"only {len(polls):,} of {count:,} entries ever reached the upstream")
    due = [int((ended - grace - times[0]) // period) for times in polls]
    missed = sum(max(0, wanted - (len(times) - 1)) for wanted, times in zip(due, polls, strict=True))
    errors = [abs(later - earlier - period) for times in polls for earlier, later in pairwise(times)]
    own_p99 = min(bound for bound, total in buckets.items() if total >= 0.99 * buckets[math.inf])

    yield Row(f"polls missed or failed, of {sum(due):,}", Figure(missed + failures), target=Target("=", 0))
    yield Row("p99 error of a gap, at the upstream", Figure(percentile(errors, 0.99), "ms"), target=ON_TIME)
    yield Row("worst error of a gap, at the upstream", Figure(max(errors), "ms"))
    yield Row("p99 lateness, at most, by the daemon's histogram", Figure(own_p99, "ms"), target=ON_TIME)
    yield Row("share of a core", Figure(cpu / span, "%"))


def _lateness_buckets(daemon: Daemon) -> dict[float, float]:
    """How many refreshes began within each bound of their deadline."""
    metrics = daemon.call("GET", "/metrics").body.decode()
    found = re.findall(r'^freshd_refresh_lateness_seconds_bucket\{le="(.+?)"\} (\S+)', metrics, re.MULTILINE)
    if not found:
        raise BenchError("/metrics has no histogram freshd_refresh_lateness_seconds")
    return {float(bound): float(total) for bound, total in found}
