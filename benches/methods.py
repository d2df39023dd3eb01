"""Compares the methods for the box problem, and rewrites their tables and their figure in docs/.

    BOXMIN_DATA=FOLDER python benches/methods.py [--boxmin PATH] [--time-limit SECONDS] [PART ...]

FOLDER holds cute/, with the models and their reference.tsv. The figure needs matplotlib.
"""

import argparse
import csv
import math
import os
import re
import sys
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from command import ROOT, Command

PAGES = ROOT / "docs" / "method-comparison.md", ROOT / "docs" / "papers.md"
FIGURE = ROOT / "docs" / "method-profile.svg"
METHODS = ["auto", "lbfgs", "pas-lbfgs", "qnas", "newton", "face"]
TOLERANCE = 1e-5
FULL_SECONDS = 10
# Times below this are mostly chance, and count as equal.
LEAST_SECONDS = 0.005

# Table 1 of Wei, Wu and Yuan: the name, the model's size parameter, the size, and iterations/evaluations with the plain
# secant and with the modified one. Rows that the paper tells apart only by bounds that it does not give are joined.
PUBLISHED = [
    ("nonscomp", "N", 1000, "19/37", "6/15"),
    ("explin", "n", 500, "44/61", "19/37"),
    ("explin2", "n", 1000, "110/127", "104/173"),
    ("expquad", "n", 500, "8/9", "8/9"),
    ("mccormck", "N", 1000, "2/3", "3/15"),
    ("probpenl", "N", 500, "9/25", "2/4"),
    ("qrtquad", "N", 1000, "331/332", "352/353"),
    ("hatfldc", "N", 1000, "53/106", "42/84"),
    ("hs110", None, 500, "0/1", "0/1"),
    ("biggsb1", "N", 1000, "1/2", "1/2"),
    ("hatflda", "N", 500, "10/22", "12/22"),
    ("edensch", "N", 500, "6/8", "1/2"),
    ("edensch", "N", 1000, "3/5, 12/89", "2/3, 40/263"),
    ("penalty1", "N", 500, "60/107", "34/98"),
    ("penalty1", "N", 1000, "9/97, 9/73, 9/97", "4/46, 1/29, 4/46"),
]


@dataclass(frozen=True)
class Outcome:
    status: str
    objective: float
    iterations: int
    evaluations: int
    seconds: float

    @property
    def solved(self) -> bool:
        return self.status == "converged"

    def counts(self) -> str:
        return f"{self.iterations}/{self.evaluations}" if self.solved else self.status.replace("_", " ")


@dataclass(frozen=True)
class Bench:
    boxmin: Command
    cute: Path
    time_limit: float

    def solve(self, model: Path, method: str, *options: str) -> Outcome:
        limits = ["--device", "cpu", "--threads", "1", "--tol", str(TOLERANCE), "--time-limit", str(self.time_limit)]
        result = self.boxmin.solve(str(model), "--method", method, *limits, *options).summary
        if result["status"] == "converged" and result["optimality"] > TOLERANCE:
            sys.exit(f"{model.name}: {method} claims convergence at {result['optimality']}")
        counts = result["iterations"], result["evaluations"]
        return Outcome(result["status"], result["objective"], *counts, result["seconds"]["solve"])


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in [header, ["---"] * len(header), *rows])


def draw_profiles(panels: dict[str, dict[str, list[float]]]) -> None:
    """Profiles after Dolan and Moré (2002). Each panel has each solver's cost on each model, infinite if unsolved."""
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "boxmin", "font.family": "sans-serif"})
    colours = ["#000000", "#0072b2", "#56b4e9", "#009e73", "#d55e00", "#cc79a7", "#e69f00"]
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for place, (cost, solvers) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), place)
        least = [min(costs) for costs in zip(*solvers.values(), strict=True)]
        factors = [2 ** (step / 8) for step in range(81)]
        for (name, costs), colour in zip(solvers.items(), colours, strict=False):
            ratios = [own / best for own, best in zip(costs, least, strict=True) if own < math.inf]
            shares = [sum(ratio <= factor for ratio in ratios) / len(costs) for factor in factors]
            axes.step(factors, shares, where="post", label=name, color=colour)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlim=(1, factors[-1]), ylim=(0, 1), xlabel=f"{cost}, as a multiple of the least")
        axes.set_ylabel("share of the models solved")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right")
    figure.savefig(FIGURE, metadata={"Date": None})


def by_scipy(model: dict[str, str]) -> Outcome:
    """L-BFGS-B's result as reference.tsv has it, which is without iterations or time."""
    status = "converged" if float(model["scipy_pg"]) <= TOLERANCE else "stalled"
    return Outcome(status, float(model["scipy_f"]), 0, int(model["scipy_evals"]), math.nan)


def cute(bench: Bench) -> str:
    with (bench.cute / "reference.tsv").open(newline="") as file:
        models = [row for row in csv.DictReader(file, delimiter="\t") if row["kind"] != "constrained"]
    outcomes = {}
    for method in METHODS:
        print(f"{method} on {len(models)} models", file=sys.stderr)
        outcomes[method] = [bench.solve(bench.cute / f"{model['name']}.mod", method) for model in models]
    everyone = outcomes | {"SciPy": [by_scipy(model) for model in models]}

    def costs(solvers: dict[str, list[Outcome]], cost: Callable[[Outcome], float]) -> dict[str, list[float]]:
        return {name: [cost(run) if run.solved else math.inf for run in runs] for name, runs in solvers.items()}

    evaluations = costs(everyone, lambda run: run.evaluations)
    draw_profiles({"evaluations": evaluations, "time": costs(outcomes, lambda run: max(run.seconds, LEAST_SECONDS))})
    rows = []
    for name, runs in everyone.items():
        solved = [(model, run) for model, run in zip(models, runs, strict=True) if run.solved]
        kinds = [model["kind"] for model, _ in solved]
        gaps = [(run.objective - float(model["best_f"])) / max(1, abs(run.objective)) for model, run in solved]
        label = f"`{name}`" if name in METHODS else name
        rows.append([label, kinds.count("bound"), kinds.count("unconstrained"), sum(gap > 1e-3 for gap in gaps)])
    bound = sum(model["kind"] == "bound" for model in models)
    header = ["Method", f"Bound-constrained, of {bound}", f"Unconstrained, of {len(models) - bound}", "Above the best"]
    patient = replace(bench, time_limit=max(bench.time_limit, FULL_SECONDS))
    missed = [
        f"`{model['name']}` ({model['kind']}; {again.counts()})"
        for model, run in zip(models, outcomes["auto"], strict=True)
        if not run.solved and not (again := patient.solve(bench.cute / f"{model['name']}.mod", "auto")).solved
    ]
    limits = f"Each solve had {bench.time_limit:g} s. With {patient.time_limit:g} s, `auto` misses {len(missed)}:"
    return f"{markdown(header, rows)}\n{textwrap.fill(' '.join([limits, ', '.join(missed) or 'none']), 119)}.\n"


def secants(bench: Bench) -> str:
    rows = []
    for name, parameter, size, plain, modified in PUBLISHED:
        model, options = bench.cute / f"{name}.mod", ["--set", f"{parameter}={size}"] if parameter else []
        ours = [bench.solve(model, "pas-lbfgs", "--secant", secant, *options) for secant in ("plain", "modified")]
        ours.append(bench.solve(model, "auto", *options))
        rows.append([name.upper(), size, plain, modified, *(run.counts() for run in ours)])
    return markdown(
        ["Problem", "n", "Paper, plain", "Paper, modified", "Ours, plain", "Ours, modified", "`auto`"], rows
    )


def rules(bench: Bench) -> str:
    model, rows = ROOT / "benches" / "models" / "generated.mod", []
    for base, base_name in enumerate(["quadratic chain", "Rosenbrock", "Wood"], start=1):
        for term, term_name in enumerate(["linear", "cubic", "power 7/3"], start=1):
            row = [base_name, term_name]
            for degenerate in (0, 0.5):
                options = [f"--set=base={base}", f"--set=term={term}", f"--set=degenerate={degenerate}"]
                for rule in ("multiplier", "gradient"):
                    row.append(bench.solve(model, "qnas", "--identification", rule, *options).counts())
            rows.append(row)
    header = ["Base", "Added term", "Multiplier", "Gradient", "Multiplier, degenerate", "Gradient, degenerate"]
    return markdown(header, rows)


def main() -> None:
    parts = {"cute": cute, "secants": secants, "rules": rules}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)} (default: all)")
    parser.add_argument("--boxmin", help="the command to measure; by default a release build is made")
    parser.add_argument("--time-limit", type=float, default=FULL_SECONDS, help="seconds for each solve (default: 10)")
    arguments = parser.parse_args()
    folder = Path(os.environ.get("BOXMIN_DATA", "")) / "cute"
    if not (folder / "reference.tsv").is_file():
        parser.error("BOXMIN_DATA must name a folder that holds cute/reference.tsv")
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)}")
    for name in arguments.parts or parts:
        table = parts[name](Bench(Command(arguments.boxmin), folder, arguments.time_limit))
        print(table)
        marked = f"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
        for page in PAGES:
            page.write_text(re.sub(marked, table, page.read_text(encoding="utf-8"), count=1), encoding="utf-8")


if __name__ == "__main__":
    main()
