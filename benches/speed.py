"""Times boxmin beside its peers and beside the machine's memory bandwidth, and prints the tables of the benchmarks.

    python benches/speed.py [--boxmin PATH] [--gpu] [--time-limit SECONDS] [PART ...]

With a hardware GPU, or with --gpu, the tables gain its columns. BOXMIN_DATA names the folder with the photograph and
the measured decays; without it they are simulated.
"""

import os

# Before NumPy loads. Threads in BLAS only slow SciPy's L-BFGS-B down.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import argparse
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import peers
from command import Command, Run, print_header, print_row
from limits import measure_bandwidth
from problems import DATA, MODELS, Problem, chain, deblur, nnls, torsion

# What an iteration with ten pairs has to move, for each variable.
BYTES_MOVED = 280
# An iteration is timed with its history full.
FIRST, LAST = 12, 36


@dataclass
class Benchmark:
    boxmin: Command
    gpu: bool
    bandwidth: float
    time_limit: float
    folder: Path

    def iteration(self, arguments: list[str], *more: str, repeats: int = 3) -> tuple[float, Run]:
        """The median seconds of an lbfgs iteration, and the last run."""
        log, samples = self.folder / "log.csv", []
        for _ in range(repeats):
            limits = ["--method", "lbfgs", "--tol", "0", "--max-iter", str(LAST), "--log", str(log)]
            run = self.boxmin.solve(*arguments, *limits, *more)
            rows = np.genfromtxt(log, delimiter=",", names=True)
            times = rows["seconds"][rows["iteration"] >= FIRST]
            samples.append((times[-1] - times[0]) / (len(times) - 1))
        return statistics.median(samples), run

    def iterations(self) -> None:
        on_gpu = ["GPU ms", "Longest kernels, ms"] if self.gpu else []
        columns = ["SciPy ms", "boxmin ms", "Ratio", "Share of the limit", "Set-up s", "Bytes a variable"]
        print_header("An iteration of", "Variables", *columns, *on_gpu)
        problems = [torsion(30), torsion(300), torsion(1000), chain(1000), chain(100_000), chain(1_000_000)]
        for problem in [*problems, deblur(self.folder, 512), nnls(self.folder, 100_000)]:
            size, theirs = len(problem.start), peers.scipy_iteration(problem, FIRST, LAST)
            ours, run = self.iteration(problem.arguments, "--device", "cpu")
            share, memory = BYTES_MOVED * size / self.bandwidth / ours, run.peak_bytes / size
            cells = [f"{1e3 * theirs:.3g}", f"{1e3 * ours:.3g}", f"{theirs / ours:.1f}", f"{share:.0%}"]
            cells += [f"{run.summary['seconds']['setup']:.2f}", f"{memory:.0f}" if size >= 10**6 else ""]
            print_row(problem.name, f"{size:,}", *cells, *(self.on_gpu(problem) if self.gpu else []))

    def on_gpu(self, problem: Problem) -> list[str]:
        device = ["--device", "gpu", "--precision", "f32"]
        seconds, _ = self.iteration(problem.arguments, *device)
        timed = self.boxmin.solve(*problem.arguments, *device, "--method", "lbfgs", "--max-iter", "50", timed=True)
        usage = timed.summary["gpu"]
        kernels = sorted(usage.get("kernel_seconds", {}).items(), key=lambda kernel: -kernel[1])[:3]
        each = [f"{name} {1e3 * total / max(usage['iterations'], 1):.3g}" for name, total in kernels]
        return [f"{1e3 * seconds:.3g}", ", ".join(each)]

    def solutions(self) -> None:
        others, devices = peers.installed(), ["cpu", "gpu"] if self.gpu else ["cpu"]
        ours = [f"boxmin {device.upper()} s" for device in devices]
        theirs = [f"{name} s" for name in others]
        print_header("Solving", "Variables", "Tolerance", *ours, *theirs, "Ratio to SciPy", "To the best peer")
        problems = [(torsion(30), 1e-8), (torsion(300), 1e-8), (chain(1000), 1e-4), (chain(100_000), 1e-3)]
        problems += [(deblur(self.folder, size), 1e-5) for size in (26, 512)]
        problems += [(nnls(self.folder, size), 1e-4) for size in (1000, 100_000)]
        for problem, tolerance in problems:
            mine = [self.time_to_solution(problem, tolerance, device) for device in devices]
            times = [peer(problem, tolerance, self.time_limit) for peer in others.values()]
            best = min(filter(None, times), default=None)
            ratios = [f"{seconds / mine[0]:.1f}" if seconds and mine[0] else "" for seconds in (times[0], best)]
            cells = [f"{seconds:.3g}" if seconds else "no" for seconds in mine + times]
            print_row(problem.name, f"{len(problem.start):,}", f"{tolerance:.0e}", *cells, *ratios)

    def time_to_solution(self, problem: Problem, tolerance: float, device: str) -> float | None:
        """With reading, compiling and allocating. The peers' own objective confirms the point."""
        out = self.folder / "x.npy"
        arguments = [*problem.arguments, "--tol", str(tolerance), "--device", device, "--out", str(out)]
        runs = [self.boxmin.solve(*arguments, "--time-limit", str(self.time_limit)) for _ in range(3)]
        is_solved = problem.is_solved(np.load(out), tolerance)
        return statistics.median(run.own_seconds for run in runs) if is_solved else None

    def growth(self) -> None:
        print_header("Growth of", "Variables", "ms an iteration", "Times the first", "Bytes a variable")
        for name, sizes in [("torsion", (1412, 4470)), ("chain", (2_000_000, 20_000_000))]:
            first = None
            for size in sizes:
                arguments = [str(MODELS / f"{name}.mod"), "--set", f"N={size}"]
                seconds, run = self.iteration(arguments, "--device", "cpu", repeats=2)
                first, count = first or seconds, run.summary["variables"]
                print_row(
                    name,
                    f"{count:,}",
                    f"{1e3 * seconds:.3g}",
                    f"{seconds / first:.1f}",
                    f"{run.peak_bytes / count:.0f}",
                )

    def batches(self) -> None:
        script = [sys.executable, str(Path(__file__).with_name("batch.py")), "--boxmin", self.boxmin.path]
        for device in ["cpu", "gpu"] if self.gpu else ["cpu"]:
            print(f"\nBatches on the {device.upper()}", flush=True)
            subprocess.run([*script, "--device", device, *(["--flim", str(DATA / "flim")] if DATA else [])], check=True)


def main() -> None:
    parts = ["iterations", "solutions", "growth", "batches"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--boxmin", help="the command to time; by default a release build is made")
    parser.add_argument("--gpu", action="store_true", help="also use a software adapter, whose times are not a GPU's")
    parser.add_argument("--time-limit", type=float, default=40, help="for each solver on each problem")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")

    boxmin = Command(arguments.boxmin)
    devices = boxmin.run("devices").summary
    adapters = [adapter for adapter in devices["adapters"] if arguments.gpu or not adapter["is_software"]]
    bandwidth = measure_bandwidth(devices["cpu"]["threads"])
    print(f"{devices['cpu']['threads']} threads, {devices['cpu']['simd']}, {bandwidth / 1e9:.1f} GB/s from memory")
    for adapter in adapters:
        print(adapter["name"], "is software: its times say nothing of a GPU" if adapter["is_software"] else "")
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(boxmin, bool(adapters), bandwidth, arguments.time_limit, Path(folder))
        for part in arguments.parts or parts:
            getattr(benchmark, part)()


if __name__ == "__main__":
    main()
