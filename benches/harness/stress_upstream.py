"""Stand-ins that nginx cannot play. The arguments are a file to write their ports to, and how many ports.

Each port answers `/token` as an issuer that rotates its refresh token, `/stream` with events that never end,
and any other path with a small value. It keeps idle connections open.
"""

import asyncio
import json
import resource
import sys
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import parse_qs

TOKEN_LIFE = 4


class Issuer:
    """An access token is the time at which it expires. A refresh token is a number, and works once."""

    def __init__(self) -> None:
        self._valid = 0

    def exchange(self, form: bytes) -> tuple[int, object]:
        if parse_qs(form.decode()).get("refresh_token") != [f"refresh-{self._valid}"]:
            return 400, {"error": "invalid_grant"}
        self._valid += 1
        return 200, {
            "access_token": str(time.time() + TOKEN_LIFE),
            "refresh_token": f"refresh-{self._valid}",
            "expires_in": TOKEN_LIFE,
        }


ISSUER = Issuer()


async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with suppress(ConnectionError, asyncio.IncompleteReadError):
        while True:
            head = (await reader.readuntil(b"\r\n\r\n")).lower()
            length = head.partition(b"content-length:")[2].partition(b"\r")[0]
            path, body = head.split()[1], await reader.readexactly(int(length or 0))
            if path == b"/stream":
                await stream(writer)
            status, value = ISSUER.exchange(body) if path == b"/token" else (200, {"at": time.time()})
            text = json.dumps(value).encode()
            reply = b"HTTP/1.1 %d -\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s"
            writer.write(reply % (status, len(text), text))
    writer.close()


async def stream(writer: asyncio.StreamWriter) -> None:
    writer.write(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
    while True:
        writer.write(b"data: 1\n\n")
        await writer.drain()
        await asyncio.sleep(1)


async def serve(ports_file: Path, count: int) -> None:
    servers = [await asyncio.start_server(answer, "127.0.0.1", 0, backlog=1024) for _ in range(count)]
    draft = ports_file.with_suffix(".draft")
    draft.write_text(json.dumps([server.sockets[0].getsockname()[1] for server in servers]))
    draft.replace(ports_file)
    await asyncio.Event().wait()


if __name__ == "__main__":
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    asyncio.run(serve(Path(sys.argv[1]), int(sys.argv[2])))
