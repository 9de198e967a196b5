"""The memory that one refresh of a 10 MiB reply takes, in each format."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from ..daemon import Daemon, table
from ..lab import Lab
from ..report import Figure, Row, Target
from ..upstream import Upstream
from .large import peak_growth


@dataclass(frozen=True)
class Reply:
    format: str
    record: Callable[[int], str]
    head: str = ""
    tail: str = ""

    def body(self, size: int) -> bytes:
        records: list[str] = []
        while size > 0:
            records.append(self.record(len(records)))
            size -= len(records[-1])
        return (self.head + "".join(records) + self.tail).encode()


@dataclass(frozen=True)
class Case:
    reply: str
    # One of `jq`, `jsonpath` and `css` with its query, or nothing.
    processor: dict[str, str]
    # The most memory, in replies.
    bound: int | None = None

    def describe(self) -> str:
        steps = ("jq" if key == "jq" else f"`{query}`" for key, query in self.processor.items())
        return "".join(f"through {step}" for step in steps) or "kept whole"


def _price(number: int) -> float:
    return number % 997 + 0.25


def _xml(number: int) -> str:
    fields = f"<name>item-{number}</name><price>{_price(number)}</price><city>Oslo</city>"
    return f'<row id="{number}">{fields}</row>\n'


def _csv(number: int) -> str:
    return f"{number},item-{number},{_price(number)},Oslo,2024-05-{number % 28 + 1:02}\n"


def _line(number: int) -> str:
    return json.dumps({"id": number, "name": f"item-{number}", "price": _price(number)}) + "\n"


def _post(number: int) -> str:
    return f"<item><title>Post {number} <br> & more</title><link>https://a.example/{number}</link></item>"


REPLIES = {
    "XML": Reply("xml", _xml, "<stock>", "</stock>"),
    "CSV": Reply("csv", _csv, "id,name,price,city,date\n"),
    "`<a b='1'/>`": Reply("xml", lambda _: "<a b='1'/>", "<r>", "</r>"),
    "a feed that must be mended": Reply("xml", _post, "<rss><channel>", "</channel></rss>"),
    "JSON lines": Reply("ndjson", _line),
    "a form": Reply("form", lambda number: f"name{number}=value+{number}&"),
    "HTML": Reply("html", lambda number: f'<p class="item">Item {number} costs {_price(number)} today</p>'),
}
CASES = [
    *(Case(reply, {}, 6) for reply in REPLIES),
    Case("XML", {"jsonpath": "$.stock.row[*].price"}, 6),
    Case("CSV", {"jsonpath": "$[*].price"}, 6),
    Case("XML", {"jq": ".stock.row | map(.price | tonumber) | add"}, 10),
    Case("CSV", {"jq": "map(.price | tonumber) | add"}, 10),
    Case("JSON lines", {"jq": "map(.price) | add"}, 10),
    Case("`<a b='1'/>`", {"jq": '.r.a | map(.["@b"] | tonumber) | add'}),
    Case("XML", {"jsonpath": "$.stock.row[?@.price == '1.25'].name"}),
    Case("CSV", {"jsonpath": "$[?@.price == '1.25'].name"}),
    Case("HTML", {"css": "p:first-child"}),
]


def memory(lab: Lab) -> Iterator[Row]:
    """peak memory for a 10 MiB reply in each format, against its size"""
    upstream = Upstream(lab)
    size = lab.size(10 << 20, 1 << 20)

    def growth(case: Case) -> float:
        reply = REPLIES[case.reply]
        url = upstream.publish("reply", reply.body(500))
        settings = {"format": reply.format, "timeout": "5m", **case.processor}
        daemon = Daemon(lab, table("api.reply", url=url, mode="manual", min_gap=0, **settings)).start()
        refresh = partial(daemon.call, "POST", "/v1/refresh/reply")
        refresh()
        upstream.publish("reply", reply.body(size))
        return peak_growth(daemon, refresh)

    for case in CASES:
        peaks = lab.alternate({"peak": partial(growth, case)})
        yield Row(
            f"peak memory added by {case.reply}, {case.describe()}",
            Figure(peaks["peak"], "MB"),
            ("the reply", Figure(size, "MB")),
            Target("≤", case.bound) if case.bound else None,
        )
