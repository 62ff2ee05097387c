"""Time the evidence of iris VEV 3 under a prior of the caller's own, at an error of 0.1.

    python tests/benchmarks/user_models.py [mild strong] [--release FOLDER]

The mild prior is the one in docs/pymc.md, whose posterior is near the default's. The strong one
holds the shapes near a sphere, so it needs NUTS. Each is timed in a new process with empty caches
and only the fit made, and then again in that process. Run nothing else meanwhile.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

PRIORS = {
    "mild": """{
        "working_means": pm.StudentT.dist(nu=5, sigma=pm.LogNormal("spread", 0, 0.5)),
        "volumes": pm.LogNormal.dist(-2.5, 1),
    }""",
    "strong": """{
        "working_means": pm.StudentT.dist(nu=5, sigma=pm.LogNormal("spread", 0, 0.5)),
        "log_shape": pm.Normal.dist(0, 0.2),
    }""",
}

PROGRAM = """
import json, time, bmaclust as bc, pymc as pm
from sklearn.datasets import load_iris

def build(X, structure, n_components):
    with pm.Model():
        return bc.build_model(X, structure, n_components, priors={priors})

fits = bc.fit(load_iris().data, 3, "VEV", progressbar=False)
for seed in range(2):
    start, used = time.perf_counter(), time.process_time()
    row = bc.evidence(
        fits, models=[("VEV", 3)], build=build, target_mcse=0.1, random_seed=seed, progressbar=False
    ).table.iloc[0]
    seconds = [time.perf_counter() - start, time.process_time() - used]
    print(json.dumps([*seconds, row.log_evidence, row.mcse, row.status]))
"""


def run(folder, priors):
    """The seconds, CPU seconds, log evidence, error and status of the cold and the warm call."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {
            "PYTHONPATH": str(folder),
            "PYTENSOR_FLAGS": f"base_compiledir={cache}",
            "NUMBA_CACHE_DIR": cache,
        }
        output = subprocess.run(
            [sys.executable, "-P", "-c", PROGRAM.format(priors=priors)],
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
    parser.add_argument("names", nargs="*", default=list(PRIORS))
    parser.add_argument("--release", type=Path, help="a checkout to set the times against")
    arguments = parser.parse_args()
    for name in arguments.names:
        ours = run(Path(__file__).parents[2], PRIORS[name])
        theirs = run(arguments.release.resolve(), PRIORS[name]) if arguments.release else None
        for k, state in enumerate(("cold", "warm")):
            print(f"{name} prior, {state}: {describe(*ours[k])}", flush=True)
            if theirs:
                ratio = ours[k][0] / theirs[k][0]
                print(f"    {ratio:.3f} of the release's {describe(*theirs[k])}", flush=True)
