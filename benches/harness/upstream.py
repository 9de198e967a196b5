"""The API that every contender fetches from: nginx, on the load's core."""

from collections import defaultdict
from pathlib import Path

from . import payloads
from .lab import Lab
from .nginx import start_nginx


class Upstream:
    def __init__(self, lab: Lab) -> None:
        folder = lab.folder("upstream")
        self._log = folder / "arrivals.log"
        self._files = folder / "files"
        self._files.mkdir()
        # With its wrapping, a reply under /changing/ is 1,000 bytes.
        words = {"data": payloads.document(951).decode(), "token": payloads.TOKEN}
        _, self.port = start_nginx(lab, folder, lab.settings.load_core, "nginx-upstream.conf", **words)
        self.url = f"http://127.0.0.1:{self.port}"

    def file(self, name: str) -> Path:
        return self._files / name

    def publish(self, name: str, body: bytes) -> str:
        """Serves `body`, and gives its URL."""
        self.file(name).write_bytes(body)
        return f"{self.url}/v1/values/{name}"

    def alias(self, name: str, published: str) -> str:
        """Makes `name` serve a published body at the cost of a rename, and gives its URL."""
        link = self.file(f"{name}.new")
        link.symlink_to(published)
        link.replace(self.file(name))
        return f"{self.url}/v1/values/{name}"

    def changing(self, name: object) -> str:
        """The URL of a 1 KB value that differs at each fetch."""
        return f"{self.url}/changing/{name}"

    def small(self, name: object) -> str:
        """The URL of a 41-byte value that differs at each fetch."""
        return f"{self.url}/small/{name}"

    def requests(self) -> int:
        return self._log.read_bytes().count(b"\n")

    def arrivals(self) -> dict[str, list[float]]:
        """The Unix times at which each path was asked for."""
        times = defaultdict(list)
        # What follows the last newline is still being written.
        for line in self._log.read_text().split("\n")[:-1]:
            at, path = line.split()
            times[path].append(float(at))
        return times
