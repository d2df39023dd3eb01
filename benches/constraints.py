"""Prints the tables of docs/constraints.md and docs/papers.md."""

import argparse
import csv
import math
import os
import statistics
from pathlib import Path

from command import ROOT, Command, Run, print_header, print_row

PAPERS = ROOT / "examples" / "papers"
TABLES = ["wsm", "lp", "collections"]

# Section 5 of Zhong and Zhou: the example, its start, and the paper's iterations and last point.
WSM_EXAMPLES = [
    (1, (0, 0), 9, "(0.0011, 0.0033)"),
    (1, (0.5, 1.5), 6, "(1, 1)"),
    (1, (0, 1), 20, "(0.0011, 0.0033)"),
    (2, (1, -1), 921, "(0.9999, 0.9998)"),
    (2, (1.25, math.sqrt(7) / 4), 616, "(0.9999, 0.9998)"),
    (3, (-1, -8), 17, "(-3.1757, -7.8198)"),
    (3, (-5, 0), 16, "(-3.1302, -1.5821)"),
    (4, (-1, -1), 11, "(0.0898, -0.7127)"),
]

# Table 1 of Friedlander and Martínez: K1 and K2 for each n.
LP_COUNTS = {
    50: (3, 6),
    100: (14, 6),
    200: (13, 7),
    300: (12, 7),
    400: (11, 6),
    500: (11, 6),
}


def iterations(run: Run) -> str:
    status = run.summary["status"]
    return str(run.summary["iterations"]) + ("" if status == "converged" else f" ({status})")


def wsm_table(boxmin: Command) -> None:
    print_header("Example", "Start", "The paper's end", "Its iterations", "Ours", "Our objective")
    for example, (first, second), count, end in WSM_EXAMPLES:
        model = str(PAPERS / f"zhong_zhou_{example}.mod")
        run = boxmin.solve(model, "--method=wsm", f"--set=start1={first}", f"--set=start2={second}")
        found = round(run.summary["objective"], 4)
        print_row(
            f"5.{example}",
            f"({first:.3g}, {second:.3g})",
            end,
            count,
            iterations(run),
            f"{found:.7g}",
        )


def lp_table(boxmin: Command) -> None:
    choices = [["--device=cpu"], ["--method=face", "--device=cpu"], ["--device=gpu"]]
    print_header(
        "n",
        "K1",
        "K2",
        "`penalty`",
        "With `face`",
        "On a GPU",
        "Greatest relative error",
    )
    for n, counts in [*LP_COUNTS.items(), (100_000, ("", ""))]:
        runs = [boxmin.solve(str(PAPERS / "friedlander_martinez.mod"), f"--set=n={n}", *choice) for choice in choices]
        maximum = 10 * n / 3 + 40 / 9 * (1 - (-0.5) ** n)
        error = max(abs(run.summary["objective"] / maximum - 1) for run in runs)
        print_row(f"{n:,}", *counts, *map(iterations, runs), f"{error:.0e}")


def references(folder: Path) -> list[dict[str, str]]:
    with (folder / "reference.tsv").open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def print_collection(title: str, results: list[tuple[Run, bool]]) -> None:
    """Each result is a run, and whether its objective matches the reference."""
    matches = [matches for run, matches in results if run.summary["status"] == "converged"]
    median = statistics.median(run.summary["iterations"] for run, _ in results)
    seconds = [run.cpu_seconds for run, _ in results]
    within = sum(time <= 1 for time in seconds)
    print_row(
        title,
        len(results),
        len(matches),
        sum(matches),
        f"{median:.0f}",
        within,
        f"{max(seconds):.2f}",
    )


def reaches_best(run: Run, row: dict[str, str]) -> bool:
    best, sign = float(row["best_f"]), -1 if row["sense"] == "maximize" else 1
    return bool(sign * (run.summary["objective"] - best) <= 1e-4 * max(1, abs(best)))


def collections_table(boxmin: Command, data: Path) -> None:
    print_header(
        "Problems",
        "Count",
        "Converged",
        "At the reference",
        "Median iterations",
        "Within 1 s",
        "Longest, s",
    )
    limits = ["--threads=1", "--time-limit=10"]
    for title, folder, extension in [
        ("Netlib", "netlib", "mps"),
        ("Maros and Mészáros", "qps", "qps"),
    ]:
        results = []
        for row in references(data / folder):
            run = boxmin.solve(str(data / folder / f"{row['name']}.{extension}"), *limits)
            results.append((run, abs(run.summary["objective"] / float(row["optimum"]) - 1) <= 1e-6))
        print_collection(title, results)

    # The model batch has integer variables, and is refused.
    rows = [row for row in references(data / "cute") if row["kind"] == "constrained" and row["name"] != "batch"]
    for is_small, method in [(True, "auto"), (True, "wsm"), (False, "auto")]:
        results = []
        for row in rows:
            if row["best_f"] and (int(row["n"]) <= 100) == is_small:
                model = str(data / "cute" / f"{row['name']}.mod")
                run = boxmin.solve(model, "--tol=1e-6", f"--method={method}", *limits)
                results.append((run, reaches_best(run, row)))
        print_collection(f"CUTE, n {'<=' if is_small else '>'} 100, `{method}`", results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--boxmin", help="the command to run, in place of a fresh release build")
    parser.add_argument(
        "--data",
        default=os.environ.get("BOXMIN_DATA"),
        help="the folder of public collections",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()}")
    if "collections" in arguments.tables and not arguments.data:
        parser.error("the table collections needs --data or BOXMIN_DATA")
    boxmin = Command(arguments.boxmin)
    if "wsm" in arguments.tables:
        wsm_table(boxmin)
    if "lp" in arguments.tables:
        lp_table(boxmin)
    if "collections" in arguments.tables:
        collections_table(boxmin, Path(arguments.data))


if __name__ == "__main__":
    main()
