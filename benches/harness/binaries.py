"""Finds or builds the programs that are run."""

import json
import os
import shutil
import subprocess
from pathlib import Path

from .lab import ROOT, BenchError


def freshd() -> Path:
    return _given("FRESHD_BIN") or _build("--bin", "freshd")


def bare_hyper() -> Path:
    return _given("BARE_HYPER_BIN") or _build("--example", "bare_hyper")


def bare_reqwest() -> Path:
    return _given("BARE_REQWEST_BIN") or _build("--example", "bare_reqwest")


def installed(name: str) -> str:
    # Debian keeps nginx and varnishd off an ordinary user's PATH.
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        raise BenchError(f"{name} is not installed: run benches/install")
    return path


def _given(variable: str) -> Path | None:
    path = os.environ.get(variable)
    if not path:
        return None
    if not os.access(path, os.X_OK):
        raise BenchError(f"{variable} names {path}, which is not an executable")
    return Path(path).resolve()


def _build(kind: str, name: str) -> Path:
    if shutil.which("cargo") is None:
        raise BenchError(f"cargo is needed to build {name}")
    command = ["cargo", "build", "--release", "--locked", "--message-format=json-render-diagnostics"]
    build = subprocess.run([*command, kind, name], cwd=ROOT, stdout=subprocess.PIPE, check=False)
    if build.returncode != 0:
        raise BenchError(f"{name} did not build")
    messages = map(json.loads, build.stdout.splitlines())
    return next(
        Path(m["executable"]) for m in messages if m.get("executable") and m["target"]["name"] == name
    )
