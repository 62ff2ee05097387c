"""Do the intervals of the log evidences hold the result of a run at eight times the effort?

    python tests/benchmarks/intervals.py FOLDER [iris electrode ...]

FOLDER is what `comparison.py --keep` wrote. The longer run has another seed, so that it shares no
draw with the first, and it is kept in FOLDER for later calls. Where it gives a model no estimate,
the interval counts as holding unless it lies above the longer run's upper bound.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import bmaclust as bc


def longer_run(folder, name, n_jobs):
    if not (path := folder / f"{name}-longer.csv").exists():
        options = {"effort": 8, "random_seed": 1, "progressbar": False, "n_jobs": n_jobs}
        fits = bc.load(folder / f"{name}-fits.nc")
        models = bc.average(fits, "bridge", reference="best", **options)["models"]
        names = "log_evidence", "lower", "upper", "status"
        pd.DataFrame({key: models[key].to_series() for key in names}).to_csv(path)
    return pd.read_csv(path, index_col="model").add_prefix("longer_")


def compare(folder, name, n_jobs):
    first = bc.load(folder / f"{name}-comparison.nc").results["bridge"]["models"]
    columns = {key: first[key].to_series() for key in ("grid_weight", "lower", "upper", "status")}
    longer = longer_run(folder, name, n_jobs)[["longer_log_evidence", "longer_upper"]]
    table = pd.DataFrame(columns).query("grid_weight > 0").join(longer)
    value, bound = table["longer_log_evidence"], table["longer_upper"]
    held = value.between(table["lower"], table["upper"])
    return table.assign(held=held.where(value.notna(), table["lower"] <= bound))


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
        own = every[every["grid_weight"] > least]
        bounded = own["longer_log_evidence"].isna().sum()
        print(
            f"weight above {least}: {own['held'].sum()} of {len(own)} held; {bounded} only bounded"
        )


if __name__ == "__main__":
    main()
