"""Time the evidence of iris VEV 3 under a prior of the caller's own, and of VEV 2 with Student t.

    python tests/benchmarks/user_models.py [mild strong student] [--release FOLDER]

The mild prior is the one in docs/pymc.md, whose posterior is near the default's. The strong one
holds the shapes near a sphere, so it needs NUTS. Each is timed in a new process with empty caches
and only the fit made, and then again in that process. Run nothing else meanwhile. With
--keep-kernels, only PyTensor's cache is empty.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# The number of components, the error to reach, and the arguments of `build_model`.
CASES = {
    "mild": (
        3,
        0.1,
        """priors={
        "working_means": pm.StudentT.dist(nu=5, sigma=pm.LogNormal("spread", 0, 0.5)),
        "volumes": pm.LogNormal.dist(-2.5, 1),
    }""",
    ),
    "strong": (
        3,
        0.1,
        """priors={
        "working_means": pm.StudentT.dist(nu=5, sigma=pm.LogNormal("spread", 0, 0.5)),
        "log_shape": pm.Normal.dist(0, 0.2),
    }""",
    ),
    "student": (2, 0.05, "component=lambda m, c: pm.MvStudentT.dist(nu=4, mu=m, scale=c)"),
}

PROGRAM = """
import json, time, bmaclust as bc, pymc as pm
from sklearn.datasets import load_iris

def build(X, structure, n_components):
    with pm.Model():
        return bc.build_model(X, structure, n_components, {2})

fits = bc.fit(load_iris().data, {0}, "VEV", progressbar=False)
for seed in range(2):
    start, used = time.perf_counter(), time.process_time()
    row = bc.evidence(
        fits, models=[("VEV", {0})], build=build, target_mcse={1}, random_seed=seed,
        progressbar=False,
    ).table.iloc[0]
    seconds = [time.perf_counter() - start, time.process_time() - used]
    print(json.dumps([*seconds, row.log_evidence, row.mcse, row.status]))
"""


def run(folder, case, keep_kernels):
    """The seconds, CPU seconds, log evidence, error and status of the cold and the warm call."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {
            "PYTHONPATH": str(folder),
            "PYTENSOR_FLAGS": f"base_compiledir={cache}",
        } | ({} if keep_kernels else {"NUMBA_CACHE_DIR": cache})
        output = subprocess.run(
            [sys.executable, "-P", "-c", PROGRAM.format(*case)],
            env=os.environ | environment,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        )
    return [json.loads(line) for line in output.stdout.splitlines()[-2:]]


def describe(seconds, used, value, error, status):
    return f"{seconds:.1f} s, {used:.1f} s of CPU, {value:.2f} ± {error:.3f} ({status})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--keep-kernels", action="store_true", help="keep numba's cache")
    parser.add_argument("--release", type=Path, help="a checkout to set the times against")
    arguments = parser.parse_args()
    for name in arguments.names:
        ours = run(Path(__file__).parents[2], CASES[name], arguments.keep_kernels)
        theirs = (
            run(arguments.release.resolve(), CASES[name], arguments.keep_kernels)
            if arguments.release
            else None
        )
        for k, state in enumerate(("cold", "warm")):
            print(f"{name}, {state}: {describe(*ours[k])}", flush=True)
            if theirs:
                ratio = ours[k][0] / theirs[k][0]
                print(f"    {ratio:.3f} of the release's {describe(*theirs[k])}", flush=True)
