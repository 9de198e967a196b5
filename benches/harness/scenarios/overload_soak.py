"""Every overload at once, beside a token that lives four seconds."""

import json
import os
import resource
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from http.client import HTTPException

from .. import overload, stress_upstream, usage
from ..client import Client, call
from ..daemon import Daemon, table
from ..lab import BenchError, Lab
from ..overload import PeakMemory, StalledCallers
from ..payloads import CLIENT_KEY, document
from ..process import Process
from ..report import Figure, Row, Target
from ..upstream import Upstream

OPEN_FILES = "--nofile=2048"
SECONDS_A_WAVE = 20
# The values of the large entries are stored whole, and values that callers store must still fit.
SERVER = table("server", max_memory="256MiB")
MEMORY = Target("<", 1000)


def token_stays_valid(lab: Lab) -> Iterator[Row]:
    """whether a 4 s rotating token is valid at every read, in ten minutes of every overload"""
    seconds, scale = int(os.environ.get("SOAK_SECONDS", lab.size(600, 20))), lab.size(1, 10)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    upstream = Upstream(lab)
    token = _token(_start_stand_ins(lab, 1)[0])
    daemon = Daemon(lab, SERVER + token, limits=[overload.MEMORY_CAP, OPEN_FILES]).start()
    peak, is_over = PeakMemory(lab, daemon), threading.Event()
    overload.store_45_values(daemon, 1_000_000 // scale)

    with ThreadPoolExecutor(1) as reader, ExitStack() as ending:
        ending.callback(is_over.set)
        reads = reader.submit(_read_token, daemon, is_over)
        daemon.configure(SERVER + token + _polls(lab, upstream, scale))
        daemon.call("POST", "/v1/reload")
        end, wave = time.monotonic() + seconds, 0
        while time.monotonic() < end:
            wave += 1
            _send_callers(daemon, wave, scale, until=min(end, time.monotonic() + SECONDS_A_WAVE))

    are_valid = reads.result()
    invalid = Figure(are_valid.count(False))
    yield Row(f"reads with no valid token, of {len(are_valid):,}", invalid, target=Target("=", 0))
    yield Row("peak memory", Figure(peak.end(), "MB"), target=MEMORY)
    large = json.loads(daemon.call("GET", "/v1/entries?prefix=large&limit=1000").body)["entries"]
    yield Row("refreshes of large entries", Figure(sum(e["fetches"] for e in large)), target=Target(">", 0))
    failing = Figure(sum(entry["failures"] > 0 for entry in large))
    yield Row(f"large entries that are failing, of {len(large)}", failing, target=Target("=", 0))
    yield Row("open files at the end", Figure(usage.descriptors(daemon.process.pid)))


def _start_stand_ins(lab: Lab, count: int) -> list[str]:
    folder = lab.folder("stand-ins")
    ports = folder / "ports.json"
    command = [sys.executable, stress_upstream.__file__, str(ports), str(count)]
    Process(lab, folder, lab.settings.load_core, command).wait_until("listens", ports.exists)
    return [f"http://127.0.0.1:{port}" for port in json.loads(ports.read_text())]


def _token(issuer: str) -> str:
    entry = table("api.token", url=f"{issuer}/token", jq=".access_token")
    grant = {"grant": "refresh_token", "client_id": "soak", "refresh_token": "refresh-0"}
    return entry + table("api.token.oauth2", **grant)


def _polls(lab: Lab, upstream: Upstream, scale: int) -> str:
    """Large replies that never stop falling due, a program that loops, and more origins than open files."""
    config = overload.CLIENT + overload.caching_forward(upstream)
    upstream.publish("large", document(11_000_000))
    for name, count, body, keys in (
        ("xml", 16, overload.ordinary_xml(9_800_000 // scale), {"format": "xml", "jq": "length"}),
        ("dense", 4, overload.dense_xml(16_000_000 // scale), {"format": "xml"}),
        ("csv", 4, overload.csv(14_000_000 // scale), {"format": "csv"}),
        ("json", 200 // scale, document(11_000_000 // scale), {"jq": overload.SUM_OF_PRICES}),
    ):
        url = upstream.publish(name, body)
        config += "".join(table(f"api.large-{name}-{n}", url=url, every="30s", **keys) for n in range(count))
    origins = _start_stand_ins(lab, 1500 // scale)
    config += table("api.origins", url="{{ item }}/value", every="30s")
    config += table("api.origins.for_each", items=origins, max=len(origins), on_failure="skip")
    config += table(
        "api.looping", url=upstream.small("{{ item }}"), every="30s", jq="last(repeat(1))", timeout="5s"
    )
    config += table("api.looping.for_each", items=list(range(100 // scale)))
    config += table(f'host."{origins[0].removeprefix("http://")}"', concurrency=1000)
    return config + table("forward.streams", url=origins[0])


def _send_callers(daemon: Daemon, wave: int, scale: int, until: float) -> None:
    """One wave of callers who do not read, while large values change under them. Then they all hang up."""
    with StalledCallers(daemon) as stalled:
        stalled.ask(["/v1/values?prefix=stored"] * 40 + ["/v1/events"] * 120)
        stalled.ask((f"/v1/forward/files/large?{wave}-{n}" for n in range(120 // scale)), CLIENT_KEY)
        stalled.ask(["/v1/forward/streams/stream"] * (504 // scale), CLIENT_KEY)
        digit = 0
        while time.monotonic() < until:
            digit = 1 - digit
            array = [digit] * (4_000_000 // scale)
            reply = call(daemon.port, "PUT", "/v1/values/array", array, key=daemon.admin_key, check=False)
            if reply.status not in (200, 201, 503):
                raise BenchError(f"a PUT was answered with {reply.status}: {reply.body!r}")
            stalled.ask(["/v1/values/array"])
            time.sleep(1)
    daemon.call("POST", "/v1/reload")


def _read_token(daemon: Daemon, is_over: threading.Event) -> list[bool]:
    """For each read, whether it gave a token that had not expired when it was asked for."""
    are_valid = []
    while not is_over.wait(0.05):
        is_valid = False
        with suppress(OSError, HTTPException), closing(Client(daemon.port, daemon.admin_key)) as client:
            # This route never waits for a fetch, so an expired token cannot hide behind a late renewal.
            asked_at = time.time()
            client.send("GET", "/v1/values?key=token")
            values = json.loads(client.receive(check=False).body).get("values", {})
            is_valid = float(values.get("token", 0)) > asked_at
        are_valid.append(is_valid)
    return are_valid
