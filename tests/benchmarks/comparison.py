"""The time and the verdict of `compare_weights` on the default grid, beside another checkout.

    python tests/benchmarks/comparison.py [iris electrode ...] [--release FOLDER] [--keep FOLDER]

A name is a file in ../shared/data or its folder more; by default, all with up to 1,000 rows and 10
columns. Each version runs warm, in one process of its own, and they take each table in turn. The
fit is not timed. --keep saves this checkout's fits and comparisons, for `intervals.py` and the
study. Run nothing else meanwhile.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
from sklearn.metrics import adjusted_rand_score as ari
from speed import DATA, ROOT, simulate

MOST_ROWS, MOST_COLUMNS, SAME_CLUSTERS = 1000, 10, 0.95
FILES = {path.stem: path for pattern in ("*.csv", "more/*.csv") for path in DATA.glob(pattern)}


def read(name):
    return pd.read_csv(FILES[name]).drop(columns="label", errors="ignore")


def small_tables():
    shapes = {name: read(name).shape for name in sorted(FILES)}
    return [name for name, (n, p) in shapes.items() if n <= MOST_ROWS and p <= MOST_COLUMNS]


def contestant(keep):
    """Answer each name on standard input with a line of results."""
    import bmaclust as bc

    quiet = {"progressbar": False}
    for method in ("ml", "map"):
        fits = bc.fit(
            simulate(60, 3), [2, 3, 6], ["EII", "VVE", "VEV", "VVV"], method=method, **quiet
        )
        bc.compare_weights(fits, reference=2, occam=None, **quiet)
        bc.compare_weights(fits, **quiet)
    for line in sys.stdin:
        fits = bc.fit(read(name := line.strip()), **quiet)
        start = time.perf_counter()
        comparison = bc.compare_weights(fits, **quiet)
        seconds = time.perf_counter() - start
        labels = [comparison.results[own]["clustering"]["label"] for own in ("bic", "bridge")]
        result = {
            "seconds": seconds,
            "inconclusive": comparison.verdict.startswith("The comparison is inconclusive"),
            "BIC fails": comparison.verdict.startswith("BIC's weights cannot be trusted"),
            "BIC holds": comparison.verdict.startswith("BIC's weights can be trusted"),
            "leader open": "Which model leads" in comparison.verdict,
            "same clusters": bool(ari(*labels) > SAME_CLUSTERS),
        }
        if keep:
            bc.save(fits, keep / f"{name}-fits.nc")
            bc.save(comparison, keep / f"{name}-comparison.nc")
        print(json.dumps(result), flush=True)


def start(folder, keep):
    command = [sys.executable, "-W", "ignore", __file__, "--contestant"]
    command += ["--keep", str(keep)] if keep and folder == ROOT else []
    environment = os.environ | {"PYTHONPATH": str(folder.resolve())}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, text=True, **pipes)


def ask(process, name):
    print(name, file=process.stdin, flush=True)
    if not (line := process.stdout.readline()):
        sys.exit(f"A process ended on {name}; its error is above.")
    return json.loads(line)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*")
    parser.add_argument("--release", type=Path)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--contestant", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.contestant:
        return contestant(arguments.keep)
    if unknown := [name for name in arguments.data if name not in FILES]:
        parser.error(f"{unknown[0]}.csv is not in {DATA} or its folder more")
    rows, processes = {}, {}
    with ExitStack() as stack:
        for name in arguments.data or small_tables():
            rows[name] = row = {}
            for prefix, folder in {"": ROOT, "release ": arguments.release}.items():
                if folder is not None:
                    if (
                        prefix not in processes
                    ):  # So that neither warms up while the other is timed.
                        processes[prefix] = stack.enter_context(start(folder, arguments.keep))
                    row |= {prefix + key: v for key, v in ask(processes[prefix], name).items()}
            if arguments.release:
                row["ratio"] = row["seconds"] / row["release seconds"]
            print(name, ", ".join(f"{key}: {value:.3g}" for key, value in row.items()), flush=True)
    table = pd.DataFrame(rows).T.astype(float)
    for column, values in table.filter(regex="inconclusive|^BIC|^leader|^same").items():
        print(f"{column}: {values.sum():.0f} of {len(values)}")
    for column, values in table.filter(regex="seconds|ratio").items():
        print(
            f"{column}: median {values.median():.3g}, worst {values.max():.3g} ({values.idxmax()})"
        )


if __name__ == "__main__":
    main()
