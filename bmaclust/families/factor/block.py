"""Factor analysers as a block. They are Gaussians whose densities need no p × p matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmaclust.families.factor.structures import count_loadings, count_uniquenesses
from bmaclust.families.shared.block import NormalBlock, join_scores
from bmaclust.model.block import ClusterBlock
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import CHUNK_FLOATS, LOG_TWO_PI, Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop


class FactorLaws(NamedTuple):
    """Under one component, the normal law of each row's factors, given its observed cells.

    `pulls` (n, p) are the residuals at the `means` (n, q), times the `precisions`, which are the
    diagonal of Ψ⁻¹ and zero where a cell is missing. Complete rows share one of the `covariances`.
    """

    log_densities: Floats
    means: Floats
    covariances: Floats
    precisions: Floats
    pulls: Floats


@dataclass(frozen=True, eq=False)
class FactorAnalysers(NormalBlock):
    """Components with `loadings` (G, p, q) and `uniquenesses` (G, p)."""

    loadings: Floats
    uniquenesses: Floats

    def covariance(self, g: int) -> Floats:
        return self.loadings[g] @ self.loadings[g].T + np.diag(self.uniquenesses[g])

    def parts(self) -> dict[str, Floats]:
        return {"loadings": self.loadings, "uniquenesses": self.uniquenesses}

    def factor_laws(self, values: Floats, g: int) -> FactorLaws:
        """The laws of the rows' factors under component g, by Woodbury's identity."""
        loadings, uniquenesses = self.loadings[g], self.uniquenesses[g]
        (p, q), gaps, seen = loadings.shape, values - self.means[g], np.ones((1, len(loadings)))
        if np.isnan(gaps.sum()):
            seen, gaps = 1.0 - np.isnan(gaps), np.where(np.isnan(gaps), 0, gaps)
        precisions = seen / uniquenesses
        products = (loadings[:, :, None] * loadings[:, None]).reshape(p, -1)
        inner = np.eye(q) + (precisions @ products).reshape(-1, q, q)
        covariances, projections = np.linalg.inv(inner), (gaps * precisions) @ loadings
        means = np.einsum("...kl,...l->...k", covariances, projections)
        gaps -= means @ loadings.T
        pulls = gaps * precisions
        distances = np.einsum("ij,ij->i", gaps, pulls) + np.einsum("ik,ik->i", means, means)
        log_volumes = seen @ (np.log(uniquenesses) + LOG_TWO_PI) + np.linalg.slogdet(inner)[1]
        return FactorLaws(-0.5 * (log_volumes + distances), means, covariances, precisions, pulls)

    def log_densities(self, values: Floats, out: Floats) -> None:
        n, size = len(values), 1 + CHUNK_FLOATS // (8 * values.shape[1])
        out[:, n:] = 0.0
        for start in range(0, n, size):
            rows = slice(start, min(start + size, n))
            for g in range(self.n_components):
                with np.errstate(over="ignore", invalid="ignore"):  # The mixture names such a row.
                    out[g, rows] = self.factor_laws(values[rows], g).log_densities
            check_stop()


def factor_scores(
    block: ClusterBlock, values: Floats, model: ModelSpec
) -> Iterator[tuple[Integers, Floats]]:
    """For each component, the positions of its parameters and the derivatives (n, k) by them.

    The parameters are the means, the entries of each Λ, and the logarithms of each Ψ.
    """
    assert isinstance(block, FactorAnalysers)
    G, (n_uniquenesses, n_shapes) = block.n_components, count_uniquenesses(model)
    for g in range(G):
        loadings, laws = block.loadings[g], block.factor_laws(values, g)
        spreads = laws.precisions[..., None] * (loadings @ laws.covariances)
        by_loadings = laws.pulls[..., None] * laws.means[:, None] - spreads
        squares = laws.pulls**2 * block.uniquenesses[g] + (spreads * loadings).sum(axis=2)
        by_logs = (squares - (laws.precisions > 0)) / 2
        parts = [
            (G, laws.pulls),
            (count_loadings(model), by_loadings.reshape(len(values), -1)),
            (n_uniquenesses, by_logs if n_shapes else by_logs.sum(axis=1, keepdims=True)),
        ]
        yield join_scores(g, parts)
