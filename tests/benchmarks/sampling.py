"""Time the samplers, the evidence and the start-up on iris.

    python tests/benchmarks/sampling.py [start merging gibbs bridge compare nuts plain smc]
        [--release FOLDER]

Run nothing else meanwhile.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.datasets import load_iris

import bmaclust as bc
from bmaclust.averaging.ari import merge_by_ari

IRIS = load_iris().data
QUIET = {"progressbar": False}
RELEASE = None


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def run_python(*arguments, **environment):
    command = [sys.executable, *arguments]
    return timed(
        subprocess.run,
        command,
        env=os.environ | environment,
        check=True,
        stdout=subprocess.PIPE,
        text=True,
    )


def start():
    """The command line in a new process, with an empty cache and with a warm one."""
    with tempfile.TemporaryDirectory() as cache:
        times = [
            run_python("-m", "bmaclust", "--example", "iris", NUMBA_CACHE_DIR=cache)[0]
            for _ in range(4)
        ]
    peer = run_python("-c", "import sklearn.mixture")[0]
    print(
        f"first run {times[0]:.1f} s, then {np.median(times[1:]):.2f} s; "
        f"importing sklearn.mixture {peer:.2f} s"
    )


def merging():
    rng = np.random.default_rng(0)
    merge_by_ari(np.eye(3), 2)
    for G, H in ((14, 3), (14, 7), (14, 12), (30, 10)):
        seconds, found = timed(merge_by_ari, rng.integers(0, 30, size=(G, H)).astype(float), H)
        print(f"{G} into {H}: {seconds:.3f} s, exact: {found.exact}")


def gibbs():
    fits = bc.fit(IRIS, 3)
    bc.sample(fits.best, "gibbs", **QUIET)
    for fit in fits:
        seconds, result = timed(bc.sample, fit, "gibbs", n_jobs=1, **QUIET)
        print(
            f"{fit.structure}: {seconds:.2f} s, "
            f"{1000 * seconds / result.attrs['effective_size']:.2f} s per 1,000 effective"
        )


def bridge():
    bc.evidence(bc.fit(IRIS, 2, "VVV"), **QUIET)
    for seed in range(5):
        options = {"models": [("VVV", 3)], "n_jobs": 1, "random_seed": seed, **QUIET}
        seconds, evidence = timed(bc.evidence, bc.fit(IRIS), **options)
        row = evidence.table.iloc[0]
        print(f"VVV 3 on one core: {row.log_evidence:.2f} ± {row.mcse:.3f} in {seconds:.2f} s")


def smc():
    """The peer for `bridge`: PyMC's own SMC on the same model."""
    import pymc as pm

    with bc.build_model(IRIS, "VVV", 3):
        seconds, trace = timed(pm.sample_smc, 2000, chains=2, random_seed=0, **QUIET)
    stages = trace["sample_stats"]["log_marginal_likelihood"].values.reshape(2, -1)
    values = [np.nansum(np.hstack(list(chain)).astype(float)) for chain in stages]
    print(f"pm.sample_smc, 2 × 2,000 particles: {np.round(values, 1)} in {seconds:.0f} s")


def compare():
    bc.compare_weights(bc.fit(IRIS, 2, "VVV"), **QUIET)
    seconds = timed(bc.compare_weights, bc.fit(IRIS), **QUIET)[0]
    print(f"compare_weights on the whole grid: {seconds:.1f} s")


COLD = """
import time, bmaclust as bc
from sklearn.datasets import load_iris
X = load_iris().data
fit = bc.fit(X, 3, {structure!r}).best
start, used = time.perf_counter(), time.process_time()
{call}
print(time.perf_counter() - start, time.process_time() - used)
"""

PLAIN = """
import pymc as pm
no_jitter = {"compile_kwargs": {"jitter_rvs": set()}, "nuts_sampler": "nutpie"}
with bc.build_model(X, fit.structure, 3):
    pm.sample(
        initvals=bc.to_point(fit, transformed=False), chains=4, random_seed=0, progressbar=False,
        **no_jitter if pm.__version__ >= "6" else {"init": "adapt_diag"},
    )
"""


def cold(label, structure, call):
    """In a new process, with empty caches and only the fit made; and the same in a release."""
    times = []
    for folder in filter(None, (Path(__file__).parents[2], RELEASE)):
        with tempfile.TemporaryDirectory() as cache:
            output = run_python(
                *("-P", "-c", COLD.format(structure=structure, call=call)),
                PYTHONPATH=str(folder),
                PYTENSOR_FLAGS=f"base_compiledir={cache}",
                NUMBA_CACHE_DIR=cache,
            )[1]
        times.append([float(word) for word in output.stdout.split()[-2:]])
    ratio = (
        f"; {times[0][0] / times[1][0]:.2f} of the release's {times[1][0]:.0f} s" if RELEASE else ""
    )
    print(f"{label} on {structure} 3, cold: {times[0][0]:.0f} s, {times[0][1]:.0f} s of CPU{ratio}")


def nuts():
    cold("bc.sample", "VEV", "bc.sample(fit, progressbar=False)")


def plain():
    for structure in ("VEV", "VVE"):
        cold("pm.sample", structure, PLAIN)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.BMAWarning)
    benchmarks = {f.__name__: f for f in (start, merging, gibbs, bridge, compare, nuts, plain, smc)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(benchmarks))
    parser.add_argument("--release", type=Path, help="a checkout to set nuts and plain against")
    arguments = parser.parse_args()
    RELEASE = arguments.release
    for name in arguments.names:
        print(f"\n{name}", flush=True)
        benchmarks[name]()
