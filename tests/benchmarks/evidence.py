"""Time `compare_weights` on the default grid, and check its P(G) against a long run.

    python tests/benchmarks/evidence.py [iris penguins ... 10000] [--release FOLDER] [--dask 1 2]

A name is a file in ../shared/data, by default all with up to 1,000 rows and 10 columns; a number is
that many simulated rows. With --release, the checkout in that folder runs too. With --long, so does
a run with another seed and a fifth of the error. Each runs warm, in a process of its own. Run
nothing else meanwhile.
"""

import argparse
import json
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
from speed import DATA, measure, simulate


def read(name):
    if name.isdecimal():
        return simulate(int(name))
    return pd.read_csv(DATA / f"{name}.csv").drop(columns="label", errors="ignore")


def contestant(name, kind):
    import bmaclust as bc

    options = {"progressbar": False}
    with ExitStack() as stack:
        if kind.isdecimal():
            from distributed import Client

            client = Client(n_workers=int(kind), threads_per_worker=1, dashboard_address=None)
            options["executor"] = stack.enter_context(client)
        bc.compare_weights(bc.fit(simulate(60, 2), [1, 2, 3], ["EII", "VEV"]), **options)
        fits = bc.fit(read(name), progressbar=False)
        start = time.perf_counter()
        comparison = bc.compare_weights(fits, **options)
        result = {"seconds": time.perf_counter() - start}
    result["unreliable"] = int((comparison.table["status_bridge"] == "unreliable").sum())
    if kind == "long":
        evidence = bc.evidence(fits, target_mcse=0.01, random_seed=1, **options)
        long = bc.compare_weights(fits, ["bic", evidence])
        gaps = (comparison.by_components - long.by_components)["bridge"].abs()
        errors = np.hypot(comparison.by_components_se, long.by_components_se)["bridge"]
        result |= {"gap in P(G)": gaps.max(), "in errors": (gaps / errors)[gaps > 0.001].max()}
    print(json.dumps(result))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*")
    parser.add_argument("--contestant", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--dask", nargs="*", default=[])
    parser.add_argument("--long", action="store_true")
    arguments = parser.parse_args()
    if arguments.contestant:
        return contestant(*arguments.contestant)
    shapes = {path.stem: read(path.stem).shape for path in sorted(DATA.glob("*.csv"))}
    for name in arguments.data or [
        name for name, (n, p) in shapes.items() if n <= 1000 and p <= 10
    ]:
        command = [sys.executable, "-W", "ignore", __file__, "--contestant", name]
        row = measure([*command, "long" if arguments.long else "threads"])
        if arguments.release:
            row["release"] = measure([*command, "threads"], arguments.release)["seconds"]
            row["times as fast"] = row["release"] / row["seconds"]
        row |= {f"Dask, {count}": measure([*command, count])["seconds"] for count in arguments.dask}
        print(name, ", ".join(f"{key}: {value:.3g}" for key, value in row.items()), flush=True)


if __name__ == "__main__":
    main()
