"""The values that are served."""

import json

TOKEN = "0123456789abcdef" * 50
CLIENT_KEY = "bench-client-key-0123456789abcdef"


def document(size: int, version: int = 0) -> bytes:
    """Compact JSON of exactly `size` bytes: a list of small records, as an API would send."""
    records: list[str] = []
    room = size - len(_wrap(version, records, ""))
    while True:
        number = len(records)
        record = {"id": number, "name": f"item-{number}", "price": number % 997 + 0.25, "tags": ["a", "b"]}
        text = json.dumps(record, separators=(",", ":"))
        cost = len(text) + bool(records)
        if cost > room:
            return _wrap(version, records, "x" * room).encode()
        records.append(text)
        room -= cost


def listing(size: int, version: int = 0) -> bytes:
    """A `document` with `meta.count` at its very end, where a reader finds it last."""
    meta = f',"meta":{{"count":{version}}}}}'.encode()
    return document(size - len(meta) + 1, version)[:-1] + meta


def _wrap(version: int, records: list[str], padding: str) -> str:
    return f'{{"version":{version},"items":[{",".join(records)}],"padding":"{padding}"}}'
