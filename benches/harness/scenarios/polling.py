"""What one small poll costs."""

import time
from collections.abc import Iterator

from .. import usage
from ..daemon import Daemon, table
from ..lab import BenchError, Lab
from ..process import Process
from ..report import Figure, Row, Target
from ..upstream import Upstream

WARM_UP = 2


def cost(lab: Lab) -> Iterator[Row]:
    """CPU time for one small poll, against a bare reqwest loop"""
    upstream = Upstream(lab)
    rate = lab.size(2_000, 200)
    config = "".join(table(f"api.e{n}", url=upstream.small(n), every=1) for n in range(rate))

    def each(process: Process) -> float:
        time.sleep(WARM_UP)
        requests, cpu = upstream.requests(), usage.cpu_seconds(process.pid)
        time.sleep(lab.settings.seconds)
        cpu, requests = usage.cpu_seconds(process.pid) - cpu, upstream.requests() - requests
        process.stop()
        if requests == 0:
            raise BenchError("no request reached the upstream")
        return cpu / requests

    def bare(*arguments: str) -> float:
        command = [str(lab.settings.bare_reqwest), upstream.small("bare"), *arguments]
        return each(Process(lab, lab.folder("bare"), lab.settings.server_core, command))

    rounds = lab.alternate(
        {
            "freshd": lambda: each(Daemon(lab, config).start().process),
            "back to back": bare,
            "at the same rate": lambda: bare(str(rate)),
        }
    )
    ours = Figure(rounds.pop("freshd"), "µs")
    for pace, costs in rounds.items():
        yield Row("CPU time a poll", ours, (f"bare reqwest, {pace}", Figure(costs, "µs")), Target("≤", 1.5))
