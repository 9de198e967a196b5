"""An entry with `for_each`."""

import json
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from .. import usage
from ..binaries import installed
from ..daemon import Daemon, table
from ..lab import BENCHES, BenchError, Lab, timed
from ..process import Process, free_port
from ..report import Figure, Row, Target

CONCURRENCY = 16
DELAY = 0.02


class Cost(NamedTuple):
    seconds: float
    added_bytes: float = 0


def against_curl_and_at_scale(lab: Lab) -> Iterator[Row]:
    """`for_each` against `curl --parallel`, and with ten times the items"""
    url, few = _start_upstream(lab), lab.size(1_000, 100)
    trials: dict[str, Callable[[], Cost]] = {"curl": partial(_curl, lab, url, few)}
    variants: dict[str, dict[str, str]] = {"whole": {}, "through jq": {"jq": "{id: $item, path}"}}
    for name, keys in variants.items():
        trials[f"few {name}"] = partial(_refresh, lab, url, few, keys)
        trials[f"many {name}"] = partial(_refresh, lab, url, 10 * few, keys)
    costs = lab.alternate(trials)
    times = {name: Figure([cost.seconds for cost in found], "ms") for name, found in costs.items()}
    memory = {name: Figure([cost.added_bytes for cost in found], "MB") for name, found in costs.items()}
    for name in variants:
        curl = ("curl", times["curl"])
        yield Row(f"time of {few:,} items, {name}", times[f"few {name}"], curl, Target("≤", 1.2))
        for measure, figures in (("time", times), ("added memory", memory)):
            fewer = (f"{few:,} items", figures[f"few {name}"])
            yield Row(
                f"{measure} of {10 * few:,} items, {name}", figures[f"many {name}"], fewer, Target("≤", 12)
            )


def _start_upstream(lab: Lab) -> str:
    port = free_port()
    command = [sys.executable, str(BENCHES / "harness" / "slow_upstream.py"), str(port), str(DELAY)]
    Process(lab, lab.folder("upstream"), lab.settings.load_core, command).wait_for_port(port)
    return f"http://127.0.0.1:{port}"


def _curl(lab: Lab, url: str, count: int) -> Cost:
    options = ["--disable", "--silent", "--no-progress-meter", "--fail", "--parallel", "--parallel-immediate"]
    command = [installed("curl"), *options, "--parallel-max", str(CONCURRENCY), f"{url}/[0-{count - 1}]"]
    folder, outputs = lab.folder("curl"), []
    seconds = timed(lambda: outputs.append(Process(lab, folder, lab.settings.server_core, command).output()))
    if outputs[0].count('"path"') != count:
        raise BenchError("curl did not fetch every item")
    return Cost(seconds)


def _refresh(lab: Lab, url: str, count: int, keys: dict[str, str]) -> Cost:
    config = (
        table('host."127.0.0.1"', concurrency=CONCURRENCY)
        + table("api.each", url=url + "/{{ item }}", mode="on_read", **keys)
        + table("api.each.for_each", items=list(range(count)), max=count)
    )
    daemon = Daemon(lab, config).start()
    before = daemon.settled_memory()
    seconds = timed(lambda: daemon.call("POST", "/v1/refresh/each"))
    added = usage.peak_resident_bytes(daemon.process.pid) - before
    results = json.loads(daemon.call("GET", "/v1/values/each").body)
    daemon.stop()
    if [result["path"] for result in results] != [f"/{number}" for number in range(count)]:
        raise BenchError("the value does not have every item, in order")
    return Cost(seconds, added)
