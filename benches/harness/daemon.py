"""Configures and runs freshd."""

import json
from collections.abc import Sequence
from typing import Any, Self

from . import usage
from .binaries import installed
from .client import Reply, call
from .lab import BenchError, Lab
from .process import Process
from .upstream import Upstream


def table(name: str, **keys: object) -> str:
    """A TOML table. JSON spells strings, numbers and lists as TOML does."""
    return f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


def polled_entries(upstream: Upstream, count: int, **keys: object) -> str:
    """Entries `e0`, `e1` and so on, each with its own URL and a changing 1 KB value."""
    return "".join(table(f"api.e{n}", url=upstream.changing(n), **keys) for n in range(count))


class Daemon:
    process: Process
    port: int
    admin_key: str

    def __init__(self, lab: Lab, config: str, core: int | None = None, limits: Sequence[str] = ()) -> None:
        """`limits` are options of prlimit(1)."""
        self._wrapper = [installed("prlimit"), *limits] if limits else []
        self._lab = lab
        self._core = lab.settings.server_core if core is None else core
        self._folder = lab.folder("freshd")
        self.config_file = self._folder / "apis.toml"
        self.state_dir = self._folder / ".freshd"
        self.configure(config)

    def configure(self, config: str) -> None:
        draft = self._folder / "draft"
        draft.write_text(config)
        draft.replace(self.config_file)

    def start(self) -> Self:
        """Returns when the state is restored and each entry has been tried."""
        self.listen().wait_until_ready()
        return self

    def listen(self) -> Self:
        """Starts it, and returns as soon as it listens."""
        address = self.state_dir / "address"
        address.unlink(missing_ok=True)
        command = [self._lab.settings.freshd, "run", "-c", self.config_file, "--listen", "127.0.0.1:0"]
        self.process = Process(self._lab, self._folder, self._core, [*self._wrapper, *map(str, command)])
        self.process.wait_until("listens", lambda: address.exists() and address.stat().st_size > 0)
        self.port = int(address.read_text().rpartition(":")[2])
        self.admin_key = (self.state_dir / "admin.key").read_text().strip()
        return self

    def wait_until_ready(self) -> None:
        self.process.wait_until(
            "is ready", lambda: call(self.port, "GET", "/readyz", check=False).status == 200
        )

    def stop(self) -> None:
        self.process.stop()

    def call(self, method: str, path: str, body: object = None) -> Reply:
        return call(self.port, method, path, body, key=self.admin_key)

    def stats(self) -> Any:
        return json.loads(self.call("GET", "/v1/stats").body)

    def expect_keys(self, count: int) -> None:
        """Guards a figure against a daemon that holds less than it was given."""
        stats = self.stats()
        if (stats["keys"], stats["failures"], stats["evictions"]) != (count, 0, 0):
            raise BenchError(f"expected {count:,} keys, no failure and no eviction, but found {stats}")

    def settle(self) -> None:
        """Waits for work in the background, such as saving, to end."""
        usage.wait_until_idle(self.process.pid)

    def settled_memory(self) -> float:
        usage.wait_until_idle(self.process.pid, window=self._lab.size(2, 0.5))
        return usage.resident_bytes(self.process.pid)
