"""Do the intervals of the log evidences hold the result of a run at eight times the effort?

    python tests/benchmarks/intervals.py FOLDER [iris electrode ...]

FOLDER is what `comparison.py --keep` wrote. The longer run has another seed, so that it shares no
draw with the first. A model that the longer run screens out is compared only if it has an estimate.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import bmaclust as bc


def compare(folder, name, n_jobs):
    first = bc.load(folder / f"{name}-comparison.nc").results["bridge"]["models"]
    fits = bc.load(folder / f"{name}-fits.nc")
    options = {"effort": 8, "random_seed": 1, "progressbar": False, "n_jobs": n_jobs}
    longer = bc.average(fits, "bridge", reference="best", **options)["models"]
    columns = {key: first[key].to_series() for key in ("grid_weight", "lower", "upper", "status")}
    table = pd.DataFrame(columns).assign(longer=longer["log_evidence"].to_series())
    table = table.query("grid_weight > 0").dropna()
    return table.assign(held=table["longer"].between(table["lower"], table["upper"]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("data", nargs="*")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bc.BMAWarning)
    saved = [path.name.removesuffix("-fits.nc") for path in arguments.folder.glob("*-fits.nc")]
    tables = []
    for name in arguments.data or sorted(saved):
        tables.append(table := compare(arguments.folder, name, arguments.jobs))
        heavy = table.query("grid_weight >= 0.01")
        print(name, table["held"].sum(), "of", len(table), end="; with 1% or more, ")
        print(heavy["held"].sum(), "of", len(heavy), flush=True)
        if not heavy["held"].all():
            print(heavy[~heavy["held"]].round(2).to_string(header=False), flush=True)
    every = pd.concat(tables)
    for least in (0, 0.01):
        held = every["held"][every["grid_weight"] > least]
        print(f"weight above {least}: {held.sum()} of {len(held)} held")


if __name__ == "__main__":
    main()
