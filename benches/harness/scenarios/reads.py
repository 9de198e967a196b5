"""Reads of one value: freshd against its peers."""

import json
from collections.abc import Iterator, Mapping

from ..client import call
from ..daemon import Daemon, table
from ..lab import BenchError, Lab
from ..payloads import CLIENT_KEY, TOKEN, document
from ..peers import PEERS
from ..report import Figure, Row, Target
from ..upstream import Upstream
from ..wrk import Load, Round, race

PATH = "/v1/values/value"


def small(lab: Lab) -> Iterator[Row]:
    """reads of a 1 KB value, against the peers"""
    yield from _rows(_race_for_document(lab, 1_000), {"nginx": Target("≥", 1.25), "hyper": Target("≥", 0.95)})


def large(lab: Lab) -> Iterator[Row]:
    """reads of a 100 KB value, against the peers"""
    yield from _rows(_race_for_document(lab, 100_000), {"nginx": Target(">", 1)})


def token(lab: Lab) -> Iterator[Row]:
    """reads of a token with a client key, against the peers"""
    upstream = Upstream(lab)
    upstream.publish("value", json.dumps(TOKEN).encode())
    config = table("client.reader", key=CLIENT_KEY, read=["value"])
    config += table("api.value", url=f"{upstream.url}/token")
    config += table("api.value.oauth2", client_id="bench", client_secret="bench-secret")
    yield from _rows(_race(lab, upstream, config, CLIENT_KEY), {"nginx": Target(">", 1)})


def _race_for_document(lab: Lab, size: int) -> dict[str, list[Round]]:
    upstream = Upstream(lab)
    return _race(lab, upstream, table("api.value", url=upstream.publish("value", document(size)), ttl="1d"))


def _race(lab: Lab, upstream: Upstream, config: str, key: str | None = None) -> dict[str, list[Round]]:
    file = upstream.file("value")
    loads = {}
    for name in lab.settings.contenders:
        if name == "freshd":
            daemon = Daemon(lab, config).start()
            process, port = daemon.process, daemon.port
        else:
            process, port = PEERS[name](lab, upstream, file)
        if call(port, "GET", PATH, key=key).body != file.read_bytes():
            raise BenchError(f"{name} does not serve the same bytes as the others")
        loads[name] = Load(process, port, PATH, key)
    rounds = race(lab, loads)
    if upstream.requests() > len(loads):
        raise BenchError("a contender went back to the upstream, so not every read was a hit")
    return rounds


def _rows(rounds: Mapping[str, list[Round]], targets: Mapping[str, Target]) -> Iterator[Row]:
    rates = {name: Figure(r.rate for r in results) for name, results in rounds.items()}
    costs = {name: Figure((r.cpu_each for r in results), "µs") for name, results in rounds.items()}
    peers = [name for name in rounds if name != "freshd"]
    for measure, figures, bounds in (("reads a second", rates, targets), ("CPU time a read", costs, {})):
        if "freshd" in rounds and peers:
            for peer in peers:
                yield Row(measure, figures["freshd"], (peer, figures[peer]), bounds.get(peer))
        else:
            for name, figure in figures.items():
                yield Row(f"{measure}, {name}", figure)
