"""Plain importance sampling around each mode, for structures with one shape and no rotation.

The densities are written out from docs/method.md. The package supplies only the draws to which
each proposal is fitted, and a proposal cannot bias the estimate.
"""

import math

import numpy as np
from scipy import stats
from scipy.linalg import null_space
from scipy.special import logsumexp, softmax

import bmaclust as bc


def shape_basis(p, diagonal):
    """An orthonormal basis (d, p, p) of the traceless symmetric, or diagonal, matrices."""
    units = np.eye(p * p).reshape(-1, p, p)
    constraints = [np.eye(p), *(units - units.mT), *(units * (1 - np.eye(p)) * diagonal)]
    return null_space(np.reshape(constraints, (-1, p * p))).T.reshape(-1, p, p)


def encode(draws, basis, n_volumes):
    weights, means, covariances = (
        draws[name].values.reshape(-1, *draws[name].shape[2:])
        for name in ("weights", "means", "covariances")
    )
    variances, axes = np.linalg.eigh(covariances)
    logs = (axes * np.log(variances)[..., None, :]) @ axes.mT
    parts = [np.log(weights[:, 1:] / weights[:, :1]), means.reshape(len(means), -1)]
    parts += [np.log(variances).mean(axis=2)[:, :n_volumes], np.tensordot(logs[:, 0], basis.T, 2)]
    return np.hstack(parts)


def log_joint(vectors, X, G, basis, n_volumes):
    p = X.shape[1]
    logits, means, log_volumes, shapes = np.split(vectors, np.cumsum([G - 1, G * p, n_volumes]), 1)
    weights = softmax(np.column_stack([np.zeros(len(logits)), logits]), axis=1)
    shape_sd = 1.5 if len(basis) < p else 1.5 * np.sqrt(2 / (p + 2))
    value = stats.dirichlet([4] * G).logpdf(weights.T) + np.log(weights).sum(axis=1)
    value += stats.norm.logpdf(means).sum(axis=1) + stats.norm(0, shape_sd).logpdf(shapes).sum(1)
    value += (stats.invgamma(0.5, scale=0.01).logpdf(np.exp(log_volumes)) + log_volumes).sum(axis=1)
    logs, axes = np.linalg.eigh(np.tensordot(shapes, basis, 1))
    whiteners = axes * np.exp(-logs / 2)[:, None]
    rows, centres = X @ whiteners, means.reshape(-1, G, p) @ whiteners
    squares = (rows**2).sum(2)[..., None] - 2 * rows @ centres.mT + (centres**2).sum(2)[:, None]
    volumes = np.exp(log_volumes)[:, None]
    terms = np.log(weights)[:, None] - (p * np.log(2 * np.pi * volumes) + squares / volumes) / 2
    return value + logsumexp(terms, axis=2).sum(axis=1)


def masses_of_modes(frame, structure, G, count=40_000):
    """The log evidence in each mode that some structure's partition leads to, and its error."""
    X = ((frame - frame.mean()) / frame.std()).to_numpy()
    basis, n_volumes = shape_basis(X.shape[1], structure[2] == "I"), G if structure[0] == "V" else 1
    optima = [bc.fit(X, G, structure, init=f.labels, n_starts=1).best for f in bc.fit(X, G)]
    optima = sorted({round(fit.bic): fit for fit in optima}.values(), key=lambda fit: fit.bic)
    rng, seen, masses, errors = np.random.default_rng(0), [], [], []
    for fit in (fit for fit in optima if fit.bic < optima[0].bic + 12):
        draws = bc.sample(fit, "gibbs", draws=2000, log_likelihood=False)["posterior"]
        sizes = np.sort(draws["weights"].mean(("chain", "draw")))
        if any(np.abs(sizes - other).max() < 0.01 for other in seen):
            continue
        seen.append(sizes)
        vectors = encode(draws, basis, n_volumes)
        # A chain's excursion would stretch the proposal over a second mode.
        gaps = np.abs(vectors - np.median(vectors, axis=0))
        vectors = vectors[(gaps < 7 * np.median(gaps, axis=0)).all(axis=1)]
        proposal = stats.multivariate_t(vectors.mean(axis=0), np.cov(vectors.T), df=40, seed=rng)
        chunks = np.split(proposal.rvs(count), count // 2000)
        ratios = np.hstack(
            [log_joint(c, X, G, basis, n_volumes) - proposal.logpdf(c) for c in chunks]
        )
        mass = logsumexp(ratios) - np.log(count)
        masses.append(mass + math.lgamma(G + 1))
        errors.append(stats.sem(np.exp(ratios - mass)))
    return np.array(masses), np.array(errors)
