"""Times boxmin beside its peers on ten everyday workloads, and prints two Markdown tables.

    python benches/workloads.py [--boxmin PATH] [--peers NAME,...] [--size FACTOR] [--keep FOLDER] [WORKLOAD ...]

boxmin's time includes reading its files and compiling the model, and the peers' own gradient confirms its point.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import peers
from command import Command, Run, print_header, print_row
from generators import GENERATORS, Workload
from limits import measure_bandwidth, measure_flops
from problems import Problem
from threadpoolctl import threadpool_limits

# A solve is repeated up to so many times, while the repeats have taken less than so many seconds.
REPEATS = 5
REPEAT_SECONDS = 1.5
# What an evaluation and an lbfgs step with one pair have to move, for each variable.
STEP_BYTES = 120
# The iterations between which an evaluation is timed.
FIRST_ITERATION = 4
LAST_ITERATION = 24


def median_seconds(solve: Callable[[], float | None]) -> float | None:
    """`None` if a solve falls short."""
    samples: list[float] = []
    while len(samples) < REPEATS and sum(samples) < REPEAT_SECONDS:
        if (seconds := solve()) is None:
            return None
        samples.append(seconds)
    return statistics.median(samples)


@dataclass
class Benchmark:
    boxmin: Command
    peers: dict[str, peers.Peer]
    threads: int
    bandwidth: float
    flops: float
    time_limit: float
    folder: Path

    def solve(self, problem: Problem, tolerance: float) -> tuple[float | None, Run]:
        """boxmin's seconds, and its last run."""
        out = self.folder / "x.npy"
        limits = ["--tol", str(tolerance), "--time-limit", str(self.time_limit)]
        runs: list[Run] = []

        def solve_once() -> float | None:
            runs.append(self.boxmin.solve(*problem.arguments, *limits, "--device", "cpu", "--out", str(out)))
            return runs[-1].own_seconds if problem.is_solved(np.load(out), tolerance) else None

        return median_seconds(solve_once), runs[-1]

    def fastest_peer(self, problem: Problem, tolerance: float, alone: dict[str, float | None]) -> tuple[float, str]:
        """The least seconds of any peer at any power of two of BLAS threads, or at all of them, and who took them."""
        results = [(seconds, f"{name}, 1") for name, seconds in alone.items() if seconds]
        counts = {min(2**power, self.threads) for power in range(self.threads.bit_length() + 1)} - {1}
        for count in sorted(counts):
            for name, peer in self.peers.items():
                # A run that is already behind is cut short.
                limit = min(results)[0] if results else self.time_limit
                with threadpool_limits(count):
                    if seconds := median_seconds(partial(peer, problem, tolerance, limit)):
                        results.append((seconds, f"{name}, {count}"))
        return min(results, default=(self.time_limit, ""))

    def time_alone(self, peer: peers.Peer, problem: Problem, tolerance: float) -> tuple[float | None, float]:
        """A peer's seconds on one thread, and its CPU seconds whether it finished or not."""
        cpu_seconds = []

        def solve_once() -> float | None:
            began = time.process_time()
            seconds = peer(problem, tolerance, self.time_limit)
            cpu_seconds.append(time.process_time() - began)
            return seconds

        return median_seconds(solve_once), statistics.median(cpu_seconds)

    def race(self, problem: Problem, tolerance: float, ours: float | None, our_cpu: float) -> list[str]:
        """The peers' cells. A peer that does not finish in the time limit gives a lower bound of the ratio."""
        if not self.peers:
            return []
        timed = {name: self.time_alone(peer, problem, tolerance) for name, peer in self.peers.items()}
        alone = {name: seconds for name, (seconds, _) in timed.items()}
        best, who = self.fastest_peer(problem, tolerance, alone)

        def ratio(seconds: float | None) -> str:
            if ours is None:
                return ""
            return f"{seconds / ours:.1f}" if seconds else f"over {self.time_limit / ours:.0f}"

        cells = [f"{seconds:.3g}" if seconds else "no" for seconds in alone.values()]
        cells.append(f"{best:.3g} ({who})" if who else "no")
        first, first_cpu = next(iter(timed.values()))
        by_cpu = f"{'' if first else 'over '}{first_cpu / our_cpu:.1f}" if ours else ""
        return [*cells, ratio(first), by_cpu, ratio(best if who else None)]

    def evaluation_cells(self, workload: Workload, problem: Problem) -> list[str]:
        """The time of an evaluation within `lbfgs`, and how near that is to the limit that binds."""
        log = self.folder / "log.csv"
        method = ["--method", "lbfgs", "--history", "1", "--device", "cpu"]
        self.boxmin.solve(
            *problem.arguments, *method, "--tol", "0", "--max-iter", str(LAST_ITERATION), "--log", str(log)
        )
        rows = np.genfromtxt(log, delimiter=",", names=True)
        rows = rows[rows["iteration"] >= min(FIRST_ITERATION, rows["iteration"][-2])]
        seconds = np.ptp(rows["seconds"]) / np.ptp(rows["evaluations"])
        memory = (workload.data_bytes() + STEP_BYTES * len(problem.start)) / self.bandwidth
        arithmetic = workload.flops / self.flops
        limit = "memory" if memory > arithmetic else "arithmetic"
        return [f"{1e3 * seconds:.3g}", f"{max(memory, arithmetic) / seconds:.0%} of {limit}"]

    def run(self, names: list[str], factor: float) -> None:
        theirs = [f"{name} s" for name in self.peers]
        if self.peers:
            ratios = [f"Ratio to {next(iter(self.peers))}", "By CPU time", "To the best peer"]
            theirs += ["Best peer s (BLAS threads)", *ratios]
        print_header("Workload", "Variables", "boxmin s", *theirs)
        details = []
        for name in names:
            workload = GENERATORS[name](factor)
            problem = workload.problem(name, self.folder)
            tolerance = workload.reduction * problem.optimality(problem.start, problem.evaluate(problem.start)[1])
            (self.folder / f"{name}.arguments").write_text(" ".join([*problem.arguments, "--tol", str(tolerance)]))
            seconds, run = self.solve(problem, tolerance)
            ours = f"{seconds:.3g}" if seconds else "no"
            print_row(name, f"{len(problem.start):,}", ours, *self.race(problem, tolerance, seconds, run.cpu_seconds))
            summary = run.summary
            solve = [", ".join(summary["methods"]), summary["iterations"], f"{summary['seconds']['setup']:.3f}"]
            memory = [f"{size / 1e6:.0f}" for size in (workload.data_bytes(), run.peak_bytes)]
            details.append([name, *solve, *self.evaluation_cells(workload, problem), *memory])
        columns = ["Methods", "Iterations", "Set-up s", "Evaluation ms", "Share of the limit", "Data MB", "Peak MB"]
        print_header("Workload", *columns)
        for row in details:
            print_row(*row)


def main() -> None:
    installed = peers.installed(traces=False)
    usual = ",".join(name for name in ("SciPy", "TAO") if name in installed)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join(GENERATORS)}; all by default")
    parser.add_argument("--boxmin", help="the command to time; by default a release build is made")
    parser.add_argument("--peers", default=usual, help=f"any of {', '.join(installed)}, or none; {usual} by default")
    parser.add_argument("--size", type=float, default=1, help="the factor by which the data grow")
    parser.add_argument("--time-limit", type=float, default=25, help="for each solver on each workload")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the data, and boxmin's arguments")
    arguments = parser.parse_args()
    chosen = [] if arguments.peers == "none" else arguments.peers.split(",")
    if unknown := set(arguments.names) - set(GENERATORS):
        parser.error(f"no such workload: {', '.join(unknown)}")
    if unknown := set(chosen) - set(installed):
        parser.error(f"no such peer is installed: {', '.join(unknown)}")

    boxmin = Command(arguments.boxmin)
    cpu = boxmin.run("devices").summary["cpu"]
    bandwidth = measure_bandwidth(cpu["threads"])
    flops = measure_flops(cpu["threads"])
    print(f"{cpu['threads']} threads, {cpu['simd']}, {bandwidth / 1e9:.1f} GB/s from memory, {flops / 1e9:.0f} GFLOP/s")
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        folder = (arguments.keep or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        rivals = {name: installed[name] for name in chosen}
        benchmark = Benchmark(boxmin, rivals, cpu["threads"], bandwidth, flops, arguments.time_limit, folder)
        benchmark.run(arguments.names or list(GENERATORS), arguments.size)


if __name__ == "__main__":
    main()
