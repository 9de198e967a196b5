"""The settings of a run, and the scratch space and clean-up of one scenario."""

import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

BENCHES = Path(__file__).resolve().parent.parent
ROOT = BENCHES.parent

T = TypeVar("T")


class BenchError(Exception):
    """A measurement could not be taken, or would not mean what its row says."""


@dataclass(frozen=True)
class Settings:
    freshd: Path
    contenders: list[str]
    server_core: int
    load_core: int
    quick: bool
    rounds: int
    seconds: int
    bare_hyper: Path | None = None
    bare_reqwest: Path | None = None


class Lab:
    """Stops all that a scenario started, and keeps its files only if it failed."""

    def __init__(self, name: str, settings: Settings) -> None:
        self.settings = settings
        self.cleanup = ExitStack()
        # Not in /tmp, which may be in memory, where a sync costs nothing.
        parent = ROOT / "target" / "bench"
        parent.mkdir(parents=True, exist_ok=True)
        self._root = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=parent))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.cleanup.close()
        if isinstance(error, Exception):
            print(f"configs and logs are kept in {self._root}", file=sys.stderr)
        else:
            shutil.rmtree(self._root)

    def folder(self, name: str) -> Path:
        return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self._root))

    def size(self, full: T, quick: T) -> T:
        return quick if self.settings.quick else full

    def alternate(self, trials: Mapping[str, Callable[[], T]]) -> dict[str, list[T]]:
        """Runs each trial once a round, with a different one first each time."""
        names = list(trials)
        results: dict[str, list[T]] = {name: [] for name in names}
        for number in range(self.settings.rounds):
            first = number % len(names)
            for name in names[first:] + names[:first]:
                results[name].append(trials[name]())
        return results


def wait_until(what: str, holds: Callable[[], bool], patience: float = 600) -> None:
    """Polls at a hundredth of the time waited so far, so that the wait itself can be timed."""
    began = time.monotonic()
    while not holds():
        waited = time.monotonic() - began
        if waited > patience:
            raise BenchError(f"gave up after {patience:.0f} s of waiting until {what}")
        time.sleep(max(0.001, waited / 100))


def timed(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began
