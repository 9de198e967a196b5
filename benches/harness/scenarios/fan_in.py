"""One computed value over thousands of inputs."""

import json
from collections.abc import Iterator
from functools import partial

from ..client import call
from ..daemon import Daemon, table
from ..lab import BenchError, Lab, timed, wait_until
from ..report import Figure, Row, Target
from ..upstream import Upstream


def start(lab: Lab) -> Iterator[Row]:
    """a start with one computed value over 6,000 inputs, against 600"""
    upstream = Upstream(lab)
    few, many, most = counts = lab.size((600, 6_000, 10_000), (300, 3_000, 5_000))
    seconds = lab.alternate({str(count): partial(_until_computed, lab, upstream, count) for count in counts})
    against = (f"{few:,} inputs", Figure(seconds[str(few)], "s"))
    yield Row(f"start, {many:,} inputs", Figure(seconds[str(many)], "s"), against, Target("≤", 12))
    yield Row(f"start, {most:,} inputs", Figure(seconds[str(most)], "s"), against)


def _until_computed(lab: Lab, upstream: Upstream, count: int) -> float:
    inputs = "".join(table(f"api.e{n}", url=upstream.small(n), every="1h") for n in range(count))
    daemon = Daemon(lab, inputs + table("api.all", value=[f"{{{{ api.e{n} }}}}" for n in range(count)]))

    def has_value() -> bool:
        return call(daemon.port, "GET", "/v1/values/all", check=False).status == 200

    seconds = timed(daemon.start) + timed(lambda: wait_until("the value is computed", has_value))
    value = json.loads(daemon.call("GET", "/v1/values/all").body)
    last = json.loads(daemon.call("GET", f"/v1/values/e{count - 1}").body)
    daemon.stop()
    if len(value) != count or value[-1] != last:
        raise BenchError("the value is not made of all its inputs")
    return seconds
