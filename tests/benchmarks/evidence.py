"""Check the P(G) of `compare_weights` against a long run, and time it on Dask.

    python tests/benchmarks/evidence.py [iris penguins ... 10000] [--long] [--dask 1 2]

A name is as in comparison.py, which sets the times beside a release; a number is that many
simulated rows. --long adds a run with another seed and `target_mcse=0.01`. Each runs warm, in a
process of its own. Run nothing else meanwhile.
"""

import argparse
import json
import sys
import time
from contextlib import ExitStack

import numpy as np
from comparison import read, small_tables
from speed import measure, simulate


def contestant(name, kind):
    import bmaclust as bc

    options = {"progressbar": False}
    with ExitStack() as stack:
        if kind.isdecimal():
            from distributed import Client

            client = Client(n_workers=int(kind), threads_per_worker=1, dashboard_address=None)
            options["executor"] = stack.enter_context(client)
        bc.compare_weights(bc.fit(simulate(60, 2), [1, 2, 3], ["EII", "VEV"]), **options)
        fits = bc.fit(simulate(int(name)) if name.isdecimal() else read(name), progressbar=False)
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
    parser.add_argument("--dask", nargs="*", default=[])
    parser.add_argument("--long", action="store_true")
    arguments = parser.parse_args()
    if arguments.contestant:
        return contestant(*arguments.contestant)
    for name in arguments.data or small_tables():
        command = [sys.executable, "-W", "ignore", __file__, "--contestant", name]
        row = measure([*command, "long" if arguments.long else "threads"])
        row |= {f"Dask, {count}": measure([*command, count])["seconds"] for count in arguments.dask}
        print(name, ", ".join(f"{key}: {value:.3g}" for key, value in row.items()), flush=True)


if __name__ == "__main__":
    main()
