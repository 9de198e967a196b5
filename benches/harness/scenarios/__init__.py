"""Every scenario, by name."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..lab import Lab
from ..report import Row
from . import (
    fan_in,
    fleet,
    formats,
    forward,
    get,
    idle,
    items,
    large,
    million,
    overload_soak,
    parts,
    plain,
    polling,
    reads,
    refreshing,
    reloading,
    scale,
    schedule,
    soak,
    working_memory,
    writers,
)


@dataclass(frozen=True)
class Scenario:
    run: Callable[[Lab], Iterator[Row]]
    # An untimed scenario measures only memory and counts, so a busy machine will do.
    timed: bool = True


SCENARIOS = {
    "reads-1k": Scenario(reads.small),
    "reads-100k": Scenario(reads.large),
    "reads-token": Scenario(reads.token),
    "parts": Scenario(parts.repeated),
    "parts-crowd": Scenario(parts.crowds),
    "forward-cached": Scenario(forward.cached),
    "forward-uncached": Scenario(forward.uncached),
    "refreshing": Scenario(refreshing.latency),
    "idle": Scenario(idle.processor_use),
    "get": Scenario(get.against_curl),
    "large-time": Scenario(large.duration),
    "large-jq": Scenario(large.against_jq),
    "plain-reads": Scenario(plain.reads),
    "writers": Scenario(writers.shared_syncs),
    "fleet": Scenario(fleet.reads_and_changes),
    "items": Scenario(items.against_curl_and_at_scale),
    "scale": Scenario(scale.start_and_reload),
    "fan-in": Scenario(fan_in.start),
    "reload-waits": Scenario(reloading.waits),
    "schedule": Scenario(schedule.punctuality),
    "poll-cost": Scenario(polling.cost),
    "million": Scenario(million.against_a_thousand),
    "memory": Scenario(scale.memory, timed=False),
    "large-memory": Scenario(large.memory, timed=False),
    "formats-memory": Scenario(formats.memory, timed=False),
    "forward-memory": Scenario(forward.slow_download, timed=False),
    "plain-memory": Scenario(plain.memory, timed=False),
    "soak": Scenario(soak.levelling_off, timed=False),
    "refresh-overload": Scenario(working_memory.refreshes, timed=False),
    "caller-overload": Scenario(working_memory.callers, timed=False),
    "overload-soak": Scenario(overload_soak.token_stays_valid),
}
