"""How long Ctrl-C takes to end each long call, and the process that made it.

    python tests/benchmarks/interrupts.py [NAME ...]

Each call runs in a new process, which gets SIGINT at several moments. Only that process gets it,
so nothing stops because a child happened to hear the terminal. Run nothing else meanwhile.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time

SETUP = """
import signal, sys, time, warnings, numpy as np, bmaclust as bc
from concurrent.futures import ProcessPoolExecutor
signal.signal(signal.SIGINT, signal.default_int_handler)
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
def rows(n, p):
    return rng.normal(size=(n, p)) + 3 * rng.normal(size=(3, p))[np.arange(n) % 3]
{prepare}
print(flush=True)
try:
    {call}
except KeyboardInterrupt:
    print(time.time(), flush=True)
    raise
"""

SMALL = "fits = bc.fit(rows(300, 6))"
LARGE = "fits = bc.fit(rows(200_000, 5), [3, 4], ['EEE', 'VVV'], n_starts=1)"
NOISE = "labels = rng.integers(4, size=(12, 4900))"
NO_NUTPIE = f"{SMALL}; sys.modules['nutpie'] = None"
DASK = "import distributed; client = distributed.Client(dashboard_address=None, host='127.0.0.1')"
LONG_NUTS = "bc.sample(fits['VEV', 3], tune=10**6, progressbar=False, n_jobs={})"

# What to prepare, the call, and the seconds after which it is interrupted.
CALLS = {
    "compiling": ("", "bc.compare_weights(bc.fit(rows(300, 6)))", (3, 7, 10)),
    "fit, long": ("X = rows(5_000_000, 5)", "bc.fit(X)", (1, 3, 8)),
    "fit, wide": ("X = rows(4000, 2000)", "bc.fit(X, 2, ['EEE', 'VVE'])", (2, 15)),
    "fit, processes": (
        "X = rows(1_000_000, 5)",
        "with ProcessPoolExecutor(2) as pool: bc.fit(X, executor=pool)",
        (8,),
    ),
    "fit, dask": (f"X = rows(1_000_000, 5); {DASK}", "bc.fit(X, executor=client)", (10,)),
    "bridge": (LARGE, "bc.evidence(fits)", (2,)),
    "laplace": ("fits = bc.fit(rows(2000, 25), 3, 'VVE')", "bc.evidence(fits, 'laplace')", (0.3,)),
    "smc": (SMALL, "bc.evidence(fits, 'smc', models=[('VVV', 3)])", (2,)),
    "wbic": (LARGE, "bc.evidence(fits, 'wbic', models=[('VVV', 3)])", (2,)),
    "stacking": (SMALL, "bc.average(fits, 'stacking')", (6,)),
    "compare_weights": (SMALL, "bc.compare_weights(fits)", (0.3, 1)),
    "draws": (LARGE, "bc.average(fits, draws=5000)", (2,)),
    "gibbs": (SMALL, "bc.sample(fits.best, 'gibbs', tune=10**8)", (2,)),
    "nutpie": (SMALL, LONG_NUTS.format(2), (2, 9, 13, 35)),
    "pymc": (NO_NUTPIE, LONG_NUTS.format(2), (8, 25)),
    "cspa": (NOISE, "bc.consensus(labels, 'cspa')", (4,)),
    "hgpa": (NOISE, "bc.consensus(labels, 'hgpa')", (4,)),
    "coclustering": ("fits = bc.fit(rows(20_000, 2), 3, 'EII')", "bc.coclustering(fits)", (0.5,)),
}


def interrupt(name, delay):
    """Seconds until the call raised, and until its process ended."""
    prepare, call, _ = CALLS[name]
    command = [sys.executable, "-c", SETUP.format(prepare=prepare, call=call)]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if name == "compiling" else {})
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
        with subprocess.Popen(command, env=environment, **pipes) as process:
            process.stdout.readline()
            time.sleep(delay)
            pressed = time.time()
            process.send_signal(signal.SIGINT)
            raised = process.stdout.readline()
            process.wait()
            ended = time.time()
    if not raised and process.returncode in (0, -signal.SIGINT):
        raise RuntimeError(f"{name} did not raise. If it ends within {delay} s, shorten its delay.")
    if process.returncode not in (-signal.SIGINT, 1) or not raised:
        raise RuntimeError(f"{name} was not ended by the interrupt: status {process.returncode}.")
    return float(raised) - pressed, ended - pressed


if __name__ == "__main__":
    for name in sys.argv[1:] or CALLS:
        raised, ended = map(max, zip(*(interrupt(name, t) for t in CALLS[name][2]), strict=True))
        print(
            f"{name:16} raised after {raised:.2f} s, process ended after {ended:.2f} s", flush=True
        )
