"""Runs the boxmin command for a benchmark, and prints Markdown tables."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent

# A child starts with its parent's peak of memory, so a fresh, small interpreter launches and measures it.
LAUNCHER = """
import os, sys, time
began = time.perf_counter()
usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)[2]
print(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


@dataclass
class Run:
    """One run of the command, from its start to its exit."""

    summary: dict[str, Any]
    seconds: float
    cpu_seconds: float
    peak_bytes: float

    @property
    def own_seconds(self) -> float:
        """Reading, compiling and solving, by the command's own clock."""
        return float(sum(self.summary["seconds"].values()))


class Command:
    def __init__(self, path: str | None = None) -> None:
        """The command at `path`, or else a fresh release build."""
        if path is None:
            subprocess.run(["cargo", "build", "--release", "--quiet"], cwd=ROOT, check=True)
        self.path = path or str(ROOT / "target" / "release" / "boxmin")

    def run(self, *arguments: str, timed: bool = False) -> Run:
        """`timed` asks for the time in each GPU kernel."""
        command = [sys.executable, "-S", "-c", LAUNCHER, self.path, *arguments, "--json"]
        environment = os.environ | ({"BOXMIN_TIME_KERNELS": "1"} if timed else {})
        done = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
        lines = done.stdout.splitlines()
        if len(lines) < 2:
            raise RuntimeError(f"boxmin {' '.join(arguments)} failed: {done.stderr}")
        seconds, cpu_seconds, peak = map(float, lines[1].split())
        return Run(json.loads(lines[0]), seconds, cpu_seconds, peak * (1 if sys.platform == "darwin" else 1024))

    def solve(self, *arguments: str, timed: bool = False) -> Run:
        return self.run("solve", *arguments, timed=timed)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
