"""Fits a second of `boxmin solve --batch`, beside a loop over SciPy's `least_squares` with an analytic Jacobian.

    python benches/batch.py [--boxmin PATH] [--before PATH] [--flim FOLDER] [--spots COUNT] [--device cpu|gpu]

The decays are measured ones if `--flim` names a folder with `signals.npy` and `time_ns.npy`, and else simulated.
SciPy fits a sample of the instances, from the same starts and within the same bounds. `--before` names another
build of the command, whose CPU times are shown beside this one's. `nnls` is that of the installed Python package.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from command import ROOT, Command, Run, print_header, print_row
from numpy.typing import NDArray
from scipy.optimize import least_squares, nnls

import boxmin

Array = NDArray[np.float64]

MODELS = ROOT / "examples" / "models"
SAMPLE = 500
SIDE = 7
ROWS, COLUMNS = np.indices((SIDE, SIDE), dtype=float).reshape(2, -1)


def fit_decay(times: Array, counts: Array) -> float:
    def residuals(p: Array) -> Array:
        return np.asarray(p[0] * np.exp(-times / p[1]) + p[2] * np.exp(-times / p[3]) + p[4] - counts)

    def jacobian(p: Array) -> Array:
        fast, slow = np.exp(-times / p[1]), np.exp(-times / p[3])
        by_lifetime = [p[0] * fast * times / p[1] ** 2, p[2] * slow * times / p[3] ** 2]
        return np.column_stack([fast, by_lifetime[0], slow, by_lifetime[1], np.ones_like(times)])

    start = [counts.max() / 2, 0.3, counts.max() / 2, 2, 0]
    return float(least_squares(residuals, start, jacobian, ([0, 0.05, 0, 1, 0], [1000, 1, 1000, 10, 100])).cost)


def fit_spot(counts: Array) -> float:
    def residuals(p: Array) -> Array:
        squared = (COLUMNS - p[1]) ** 2 + (ROWS - p[2]) ** 2
        return np.asarray(p[0] * np.exp(-squared / (2 * p[3] ** 2)) + p[4] - counts)

    def jacobian(p: Array) -> Array:
        across, down = COLUMNS - p[1], ROWS - p[2]
        squared = across**2 + down**2
        bell = np.exp(-squared / (2 * p[3] ** 2))
        slope = p[0] * bell / p[3] ** 2
        return np.column_stack([bell, slope * across, slope * down, slope * squared / p[3], np.ones_like(bell)])

    start = [np.ptp(counts), (SIDE - 1) / 2, (SIDE - 1) / 2, 1, counts.min()]
    bounds = ([0, 0, 0, 0.3, 0], [np.inf, SIDE - 1, SIDE - 1, SIDE, np.inf])
    return 2 * float(least_squares(residuals, start, jacobian, bounds).cost)


def simulate_decays(count: int) -> tuple[Array, Array]:
    random, times = np.random.default_rng(0), 0.097 * np.arange(118.0)
    a1, tau1, a2, tau2 = random.uniform([1, 0.1, 0.5, 1.5], [8, 0.6, 3, 4], (count, 4)).T[:, :, None]
    return times, random.poisson(a1 * np.exp(-times / tau1) + a2 * np.exp(-times / tau2) + 0.02).astype(float)


def save_spots(path: Path, count: int) -> None:
    """Saves photon counts, a piece at a time."""
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (count, SIDE, SIDE)}
        np.lib.format.write_array_header_1_0(file, header)
        for first in range(0, count, 10_000):
            drawn = random.uniform([100, 2, 2, 0.8, 5], [500, 4, 4, 1.5, 20], (min(10_000, count - first), 5))
            height, column, row, width, background = drawn.T[:, :, None]
            mean = height * np.exp(-((COLUMNS - column) ** 2 + (ROWS - row) ** 2) / (2 * width**2)) + background
            file.write(random.poisson(mean).astype("<u2").tobytes())


def compare(name: str, solve: Callable[[], Run], sample: Array, fit: Callable[[Array], float], out: Path) -> None:
    began, cpu_began = time.perf_counter(), time.process_time()
    theirs = np.array([fit(instance) for instance in sample])
    scipy_rate = len(sample) / (time.perf_counter() - began)
    scipy_cpu_rate = len(sample) / (time.process_time() - cpu_began)
    run = min((solve() for _ in range(3)), key=lambda run: run.seconds)
    ours = np.loadtxt(out, delimiter=",", skiprows=1, usecols=2, max_rows=len(sample))
    count = run.summary["instances"]
    rate, cpu_rate = count / run.seconds, count / run.cpu_seconds
    print(
        f"| {name} | {run.summary['converged']:,} of {count:,} | {scipy_rate:,.0f} | {rate:,.0f} "
        f"| {rate / scipy_rate:.0f} | {cpu_rate / scipy_cpu_rate:.0f} "
        f"| {np.sum(ours < theirs * (1 - 1e-6))}, {np.sum(ours > theirs * (1 + 1e-6))} of {len(sample)} |"
    )


def compare_builds(commands: list[Command], cases: dict[str, list[str]]) -> None:
    """The least CPU time of five runs on one thread. The builds take turns, so that a busy moment is fair to both."""
    print_header("Fits", *["CPU microseconds a fit", "Before"][: len(commands)])
    for name, arguments in cases.items():
        runs = [
            [command.solve(*arguments, "--device", "cpu", "--threads", "1") for command in commands] for _ in range(5)
        ]
        each = np.min([[run.cpu_seconds / run.summary["instances"] for run in turn] for turn in runs], axis=0)
        print_row(name, *(f"{1e6 * seconds:.1f}" for seconds in each))


def timed(work: Callable[[], Array]) -> tuple[Array, Array]:
    """The wall-clock and the CPU seconds, and the result."""
    began = time.perf_counter(), time.process_time()
    found = work()
    return np.subtract((time.perf_counter(), time.process_time()), began), found


def compare_unmixing(name: str, matrix: Array, share_present: float, count: int, device: str) -> None:
    random = np.random.default_rng(0)
    amounts = random.random((count, matrix.shape[1])) * (random.random((count, matrix.shape[1])) < share_present)
    b = amounts @ matrix.T + 0.01 * random.normal(size=(count, len(matrix)))
    sample = b[: count // 20]
    scipy_seconds, theirs = timed(lambda: np.array([nnls(matrix, own, maxiter=10_000)[1] for own in sample]))
    seconds, ours = timed(lambda: boxmin.nnls(matrix, b, device=device)[1])
    each, scipy_each = 1e6 * seconds / count, 1e6 * scipy_seconds / len(sample)
    excess = np.max(ours[: len(sample)] / theirs - 1)
    ratios = (f"{ratio:.1f}" for ratio in scipy_each / each)
    print_row(name, f"{count:,}", f"{scipy_each[0]:,.0f}", f"{each[0]:,.0f}", *ratios, f"{excess:.0e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--boxmin")
    parser.add_argument("--before")
    parser.add_argument("--flim", type=Path)
    parser.add_argument("--spots", type=int, default=1_000_000)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    command = Command(arguments.boxmin)

    if arguments.flim:
        times, decays = np.load(arguments.flim / "time_ns.npy"), np.load(arguments.flim / "signals.npy").astype(float)
    else:
        times, decays = simulate_decays(5000)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        t, y, z, out = folder / "t.npy", folder / "y.npy", folder / "z.npy", folder / "fits.csv"
        np.save(t, times)
        np.save(y, decays)
        save_spots(z, max(arguments.spots // 10, 1))
        spots = np.load(z)[:SAMPLE].reshape(-1, SIDE * SIDE).astype(float)
        solve = partial(command.solve, "--device", arguments.device, "--out", str(out))
        cases = {
            "decays": [str(MODELS / "decay.mod"), "--data", f"t={t}", "--batch", f"y={y}"],
            "spots": [str(MODELS / "spot.mod"), "--batch", f"z={z}"],
            "Poisson spots": [str(MODELS / "photon_spot.mod"), "--batch", f"z={z}"],
        }
        solve_decays, solve_spots = (partial(solve, *cases[name]) for name in ("decays", "spots"))

        print("| Fits | Converged | SciPy fits/s | boxmin fits/s | Ratio | Ratio by CPU time | Lower, higher |")
        print("| --- | --- | --- | --- | --- | --- | --- |")
        compare("decays", solve_decays, decays[:SAMPLE], lambda counts: fit_decay(times, counts), out)
        compare("spots", solve_spots, spots, fit_spot, out)
        commands = [command, *([Command(arguments.before)] if arguments.before else [])]
        compare_builds(commands, {name: [*case, "--out", str(out)] for name, case in cases.items()})

        print("\n| Spots | Seconds | CPU microseconds a spot | Peak MiB |\n| --- | --- | --- | --- |")
        for share in (100, 10, 1):
            save_spots(z, max(arguments.spots // share, 1))
            run = solve_spots()
            each = 1e6 * run.cpu_seconds / run.summary["instances"]
            print(f"| {run.summary['instances']:,} | {run.seconds:.2f} | {each:.1f} | {run.peak_bytes / 2**20:.0f} |")

    random = np.random.default_rng(1)
    lifetimes = np.exp(-np.linspace(0, 5, 92)[:, None] / np.logspace(-2, 1, 60))
    print_header("`nnls`", "Solves", "SciPy's microseconds", "boxmin's", "Ratio", "Ratio by CPU time", "Excess")
    compare_unmixing("92 x 60, a fifth present", random.random((92, 60)), 0.2, 10_000, arguments.device)
    compare_unmixing("92 x 60, all present", random.random((92, 60)), 1.0, 10_000, arguments.device)
    compare_unmixing("92 x 60, exponentials", lifetimes, 0.05, 10_000, arguments.device)
    compare_unmixing("400 x 300, a tenth present", random.random((400, 300)), 0.1, 400, arguments.device)


if __name__ == "__main__":
    main()
