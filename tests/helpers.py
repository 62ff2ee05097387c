"""Simulated data and naive formulas that several tests share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import bmaclust as bc
from bmaclust.data.dataset import prepare
from bmaclust.families.gaussian.gibbs import GaussianTarget
from bmaclust.model.prior import resolve_prior
from bmaclust.model.rows import Observations
from bmaclust.model.spec import distinct_model
from bmaclust.model.target import centre_data
from bmaclust.result.fits import fitted_model

# The prior of the reference values for tiny.csv.
TINY_PRIOR = bc.Prior(mean=0, mean_sd=1, volume_shape=3, volume_scale=1, shape_sd=0.8)

# What a small grid or a short chain, chosen to keep a test quick, rightly draws.
NOT_SETTLED, ONE_POPULATION, COPIES = "has not settled", "by one population", "repeated copies"
TOP_OF_RANGE, SHORT_CHAINS = "most components that were tried", "R-hat of|effective sample size"

# Every structure at (p, G) = (3, 2), and the corners: G = p, one component, one column.
CASES = [
    *((structure, 3, 2) for structure in bc.STRUCTURES),
    *((structure, 3, 3) for structure in ("VVI", "VVE", "VEV", "VVV")),
    *((structure, 2, 2) for structure in ("EVE", "EEV")),
    *((structure, 2, 1) for structure in ("EII", "EEI", "EEE")),
    *((structure, 1, G) for structure, G in (("EII", 1), ("EII", 2), ("VII", 2))),
]

# Between them, these have each letter in each place, and each corner.
FEW_CASES = [
    ("VEI", 3, 2),
    ("EVV", 3, 2),
    ("VVE", 3, 3),
    ("EEV", 2, 2),
    ("EEE", 2, 1),
    ("VII", 1, 2),
]


def blobs(n=120, p=3, G=2, seed=0, gap=5.0):
    """Gaussian groups of unequal shape, and their labels."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % G
    directions = np.linalg.qr(rng.normal(size=(max(G, p),) * 2))[0][:G, :p]
    roots = np.eye(p) + 0.4 * rng.normal(size=(G, p, p)) * (p > 1)
    noise = np.einsum("ij,ijk->ik", rng.normal(size=(n, p)), roots[labels])
    centres = gap * (directions if p >= G else directions + np.arange(G)[:, None])
    return centres[labels] + 0.7 * noise, labels


def factor_blobs(n=200, p=6):
    """Two groups that share two factors, and their labels."""
    rng, labels = np.random.default_rng(0), np.arange(n) % 2
    loadings = np.array([np.ones(p), np.cos(2 * np.pi * np.arange(p) / 3 + 0.3)])
    errors = rng.normal(size=(n, p)) * np.linspace(0.5, 0.8, p)
    shifts = np.outer(labels, 1.5 * (-1) ** np.arange(p))
    return shifts + rng.normal(size=(n, 2)) @ loadings + errors, labels


def one_population(kind, n, p, rng):
    """Correlated columns without groups: "one factor", "two factors", "chain" or "skewed"."""
    if kind == "chain":
        lags = np.abs(np.arange(p)[:, None] - np.arange(p))
        return rng.multivariate_normal(np.zeros(p), rng.uniform(0.3, 0.7) ** lags, n)
    loadings = rng.uniform(0.4, 0.9, (1 + (kind == "two factors"), p))
    loadings[1:] *= rng.choice([-1, 1], p)
    values = rng.normal(size=(n, len(loadings))) @ loadings + 0.75 * rng.normal(size=(n, p))
    return np.exp(0.4 * values) if kind == "skewed" else values


def scipy_terms(X, weights, means, covariances):
    """log π_g + log N(x_i), of shape (n, G)."""
    parts = zip(weights, means, covariances, strict=True)
    return np.column_stack([np.log(w) + multivariate_normal(m, c).logpdf(X) for w, m, c in parts])


def scipy_log_likelihood(X, weights, means, covariances):
    return logsumexp(scipy_terms(X, weights, means, covariances), axis=1).sum()


def assert_structure(structure, covariances, tolerance=1e-8):
    """Check the three letters from their definitions, for covariances (G, p, p)."""
    volume, shape, orientation = structure
    p = covariances.shape[-1]
    volumes = np.linalg.det(covariances) ** (1 / p)
    units = covariances / volumes[:, None, None]

    def same(left, right):
        np.testing.assert_allclose(
            *np.broadcast_arrays(left, right), atol=tolerance * np.abs(right).max()
        )

    if volume == "E":
        same(volumes, volumes[0])
    if shape == "I":
        same(units, np.eye(p))
    if shape == "E":
        same(np.linalg.eigvalsh(units), np.linalg.eigvalsh(units[0]))
    if orientation == "I":
        same(units, units * np.eye(p))
    if orientation == "E":
        same(units[:, None] @ units, units @ units[:, None])
    if shape == "E" and orientation != "V":
        same(units, units[0])


def make_target(X, structure, G, prior=None, standardize=False):
    data = prepare(X, standardize)
    model = distinct_model(structure, G, data.view)
    return GaussianTarget(centre_data(data), model, resolve_prior(prior, data))


def labels_of(idata):
    return idata["clustering"]["label"].values


def memberships_of(idata):
    return idata["clustering"]["membership"].values


def window_of(idata):
    models = idata["models"]
    return set(models["model"].values[models["in_window"].values])


def run_python(code, **environment):
    """Run code in a new interpreter that imports this checkout."""
    command = [sys.executable, "-X", "utf8", "-c", code]
    options = {"capture_output": True, "encoding": "utf-8", "env": os.environ | environment}
    return subprocess.run(command, cwd=Path(__file__).parents[1], check=True, **options)


def mixture_of(fit):
    """A fit's parameters on the working scale."""
    return fitted_model(fit).mixture.expanded()


def observations(values):
    """Complete rows of weight one, as the kernels' callers hold them."""
    return Observations(values, np.ones(len(values)), np.ones(len(values)))


def run_r(script, folder, **tables):
    """Numbers that mclust prints, given these tables as matrices."""
    if not shutil.which("Rscript"):
        pytest.skip("needs R with mclust")
    for name, table in tables.items():
        np.savetxt(folder / f"{name}.txt", table)
        script = f"{name} <- as.matrix(read.table('{name}.txt')); {script}"
    command = ["Rscript", "-e", f"suppressMessages(library(mclust)); options(digits=12); {script}"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if "no package called" in run.stderr:
        pytest.skip("needs R with mclust")
    assert run.returncode == 0, run.stderr
    return np.loadtxt(run.stdout.splitlines())


def allow(*patterns):
    """Mark a test as one that may draw these warnings. Any other `BMAWarning` is an error."""
    return pytest.mark.filterwarnings(f"ignore:.*({'|'.join(patterns)}):bmaclust.BMAWarning")


def slow_except(quick, cases, in_ci=False):
    """Cases of which the default run takes only the `quick` ones. CI may take the others too."""
    marks = [pytest.mark.slow, *[pytest.mark.ci] * in_ci]
    assert set(quick) <= set(cases)
    return [
        own if own in quick else pytest.param(*(own if type(own) is tuple else [own]), marks=marks)
        for own in cases
    ]


def designed_covariances(structure, p, G, count, rng):
    """The prior as the documentation states it, with SciPy's samplers."""
    copies = [{"I": 1, "E": 1, "V": G}[letter] for letter in structure]
    volumes = stats.invgamma(3, scale=1).rvs((count, copies[0], 1), rng)
    logs = 0.8 * rng.normal(size=(count, copies[1], p)) * (structure[1] != "I")
    if structure[1:] in ("EE", "EV", "VV"):
        normals = rng.normal(size=(count, copies[1], p, p))
        logs = np.linalg.eigvalsh(0.8 * np.sqrt(2 / (p + 2)) * (normals + normals.mT) / 2)
    variances = np.broadcast_to(volumes * np.exp(logs - logs.mean(2, keepdims=True)), (count, G, p))
    axes = np.eye(p)
    if structure[2] != "I":
        axes = stats.ortho_group(p).rvs(count * copies[2], rng).reshape(count, -1, p, p)
    return (axes * variances[..., None, :]) @ axes.mT
