"""Reads with parameters against plain reads, and what a crowd of them costs."""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from urllib.parse import quote

from .. import usage
from ..client import call
from ..daemon import Daemon, table
from ..lab import BenchError, Lab
from ..payloads import document, listing
from ..report import Figure, Row, Target
from ..upstream import Upstream
from ..wrk import Load, Round, race

SIZES = {"1 KB": 1_000, "100 KB": 100_000, "1 MB": 1_000_000}
# `#` stands for a number that is new in each request.
CROWDS = {
    "the same path": "$.meta.count",
    "different paths": "$.items[0:1:#].id",
    "different filters": "$.items[?@.id==#].name",
    "different large parts": "$.items[#:]",
}
CALLERS, TOO_MANY_CALLERS = 64, 800
MEMORY = Target("<", 400)


@dataclass(frozen=True)
class Crowded:
    plain_reads: Round
    peak_memory: float


def _config(lab: Lab) -> str:
    upstream = Upstream(lab)
    values = {"small": document(1_000), "large": listing(1_000_000)}
    values |= {f"text{size}": json.dumps("x" * (size - 2)).encode() for size in SIZES.values()}
    return "".join(
        table(f"api.{name}", url=upstream.publish(name, body), ttl="1d") for name, body in values.items()
    )


def _load(daemon: Daemon, target: str) -> Load:
    return Load(daemon.process, daemon.port, f"/v1/values/{target}")


def repeated(lab: Lab) -> Iterator[Row]:
    """repeated reads with `path`, `raw` and `min_ttl`, against plain reads"""
    daemon = Daemon(lab, _config(lab)).start()

    def against(measure: str, target: str, body: bytes, plain: tuple[str, str], bound: float) -> Row:
        load, (plain_name, plain_target) = _load(daemon, target), plain
        if daemon.call("GET", load.path).body != body:
            raise BenchError(f"{load.path} does not give what it should")
        rounds = race(lab, {"asked": load, "plain": _load(daemon, plain_target)})
        rates = {name: Figure(r.rate for r in results) for name, results in rounds.items()}
        return Row(
            f"reads a second, {measure}", rates["asked"], (plain_name, rates["plain"]), Target("≥", bound)
        )

    small = ("a plain read of 1 KB", "small")
    yield against("`?path=` in 1 MB", "large?path=%24.items%5B9000%5D.name", b'"item-9000"', small, 0.9)
    yield against("`?min_ttl=`", "small?min_ttl=10m", document(1_000), small, 0.95)
    for name, size in SIZES.items():
        whole = ("the whole read", f"text{size}")
        yield against(f"`?raw` of {name}", f"text{size}?raw", b"x" * (size - 2), whole, 0.95)


def crowds(lab: Lab) -> Iterator[Row]:
    """memory, and the delay to plain reads, while many callers send paths at a 1 MB value"""
    config = _config(lab)

    def beside(path: str | None) -> Crowded:
        # A new daemon remembers no part, and has no earlier peak.
        daemon = Daemon(lab, config).start()
        crowd = _crowd(lab, daemon, path, CALLERS).start(lab) if path else None
        time.sleep(0.5)
        plain_reads = _load(daemon, "small").run(lab)
        if crowd:
            crowd.result()
        peak_memory = usage.peak_resident_bytes(daemon.process.pid)
        daemon.stop()
        return Crowded(plain_reads, peak_memory)

    results = lab.alternate({name: partial(beside, path) for name, path in {"": None, **CROWDS}.items()})
    p99 = {name: Figure((r.plain_reads.p99 for r in rounds), "ms") for name, rounds in results.items()}
    for name in CROWDS:
        while_sending = f"while {CALLERS} callers send {name}"
        yield Row(
            f"peak memory {while_sending}", Figure((r.peak_memory for r in results[name]), "MB"), None, MEMORY
        )
        yield Row(f"p99 of plain reads {while_sending}", p99[name], ("no crowd", p99[""]), Target("≤", 3))
    yield from _past_the_limit(lab, Daemon(lab, config).start())


def _crowd(lab: Lab, daemon: Daemon, path: str, callers: int) -> Load:
    load = replace(_load(daemon, "large"), connections=callers, seconds=lab.settings.seconds + 1)
    if "#" in path:
        return replace(load, script="counted-paths.lua", arguments=(quote(path, safe="#"),))
    return replace(load, path=f"{load.path}?path={quote(path)}")


def _past_the_limit(lab: Lab, daemon: Daemon) -> Iterator[Row]:
    path = CROWDS["different filters"]
    crowd = _crowd(lab, daemon, path, TOO_MANY_CALLERS).start(lab)
    refusals: list[float] = []
    while crowd.process.is_running():
        time.sleep(0.3)
        target = "/v1/values/large?path=" + quote(path.replace("#", str(-1 - len(refusals))))
        began = time.perf_counter()
        if call(daemon.port, "GET", target, check=False).status == 503:
            refusals.append(time.perf_counter() - began)
    if not crowd.result(allow_errors=True).errors or not refusals:
        raise BenchError(f"{TOO_MANY_CALLERS} callers were not enough to be refused")
    while_sending = f"while {TOO_MANY_CALLERS} callers send different filters"
    peak = Figure(usage.peak_resident_bytes(daemon.process.pid), "MB")
    yield Row(f"peak memory {while_sending}", peak, None, MEMORY)
    yield Row(f"time until a 503 {while_sending}", Figure(refusals, "ms"))
