"""The model once more, in plain SciPy and row by row. It shares no code with the package.

It reads its parameters from a result's group ``predictor`` or ``fits``, as docs/result.md lays
them out. A new block adds its law to `Model.laws`. Categorical columns come last in a table, and
hold the numbers of their levels. In means and covariances, each level has an indicator.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy import special, stats

LEGENDRE, HERMITE = special.roots_legendre(24), special.roots_hermitenorm(24)


class Scale:
    """The map from the user's units to a view's working scale, one cell at a time."""

    def __init__(self, group, view):
        prefix = "power_" * (view == "power")
        self.center, self.spread = (group[prefix + name].values for name in ("center", "spread"))
        names = ("positive", "origin", "unit", "exponent", "low", "high")
        self.powers = [group[prefix + name].values for name in names] if prefix else None

    def _power(self, j, x):
        """The value and slope of column j's power, which goes on along its tangent."""
        positive, origin, unit, a, low, high = (array[j] for array in self.powers)
        inside = np.clip(x, low, high)
        base = inside / origin if positive else np.exp((inside - origin) / unit)
        slope = base**a / (inside if positive else unit)
        return special.boxcox(base, a) + slope * (x - inside), slope

    def forward(self, j, x):
        y, slope = (x, 1.0) if self.powers is None else self._power(j, x)
        return (y - self.center[j]) / self.spread[j], slope / self.spread[j]

    def backward(self, j, working):
        y = working * self.spread[j] + self.center[j]
        if self.powers is None:
            return y
        positive, origin, unit, a, low, high = (array[j] for array in self.powers)
        inside = np.clip(y, self._power(j, low)[0], self._power(j, high)[0])
        base = special.inv_boxcox(inside, a)
        x = origin * base if positive else origin + unit * np.log(base)
        return x + (y - inside) / self._power(j, x)[1]

    def table(self, X):
        return np.column_stack([self.forward(j, column)[0] for j, column in enumerate(X.T)])


class Normal:
    def __init__(self, mean, covariance):
        self.mean, self.covariance = mean, covariance
        self._marginal = cache(
            lambda s: stats.multivariate_normal(mean[[*s]], covariance[np.ix_(s, s)])
        )

    def log_density(self, y, seen, with_edges):
        return self._marginal(tuple(seen)).logpdf(y[seen]) if len(seen) else 0.0

    def quadrature(self, y, seen, lost):
        """Points and masses that stand for the law of the missing cells."""
        S = self.covariance
        slopes = S[np.ix_(lost, seen)] @ np.linalg.inv(S[np.ix_(seen, seen)])
        mean = self.mean[lost] + slopes @ (y - self.mean)[seen]
        root = np.linalg.cholesky(S[np.ix_(lost, lost)] - slopes @ S[np.ix_(seen, lost)])
        nodes, masses = _grid("normal", len(lost))
        return mean + nodes @ root.T, masses


class Levels:
    """Independent categorical columns, whose levels are named "column = level"."""

    def __init__(self, probabilities, names):
        columns = np.array([name.split(" = ")[0] for name in names])
        self.tables = [probabilities[columns == column] for column in dict.fromkeys(columns)]

    def log_density(self, codes):
        cells = zip(self.tables, codes, strict=True)
        with np.errstate(divide="ignore"):
            return sum(np.log(table[int(code)]) for table, code in cells if not np.isnan(code))

    def indicators(self, codes):
        cells = zip(self.tables, codes, strict=True)
        return [p for t, c in cells for p in (t if np.isnan(c) else np.arange(len(t)) == c)]


class Noise:
    """Uniform on the smaller of the boxes along the columns and along the principal axes."""

    def __init__(self, working, weights):
        rows, axes = working[weights > 0], np.eye(working.shape[1])
        self.low, self.high = np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)
        if not np.isnan(working).any():
            principal = np.linalg.eigh(np.cov(working.T, aweights=weights))[1]
            if np.ptp(rows @ principal, axis=0).prod() < np.ptp(rows, axis=0).prod():
                axes = principal
        self.axes, self.ends = (
            axes,
            (np.nanmin(rows @ axes, axis=0), np.nanmax(rows @ axes, axis=0)),
        )
        if np.isnan(working).any():
            self.ends = self.low, self.high

    def log_density(self, y, seen, with_edges):
        if len(seen) == len(y):
            y, (low, high) = y @ self.axes, self.ends
        else:
            y, low, high = y[seen], self.low[seen], self.high[seen]
        if with_edges and ((y < low - 1e-10) | (y > high + 1e-10)).any():
            return -np.inf
        return -np.log(high - low).sum()

    def quadrature(self, y, seen, lost):
        nodes, masses = _grid("uniform", len(lost))
        return self.low[lost] + (self.high - self.low)[lost] * (nodes + 1) / 2, masses


@cache
def _grid(kind, size):
    nodes, masses = HERMITE if kind == "normal" else LEGENDRE
    masses = np.prod(list(product(masses, repeat=size)), axis=1)
    return np.array(list(product(nodes, repeat=size))), masses / masses.sum()


class Model:
    """Mixture `k` of a group, for the fitted table `X` whose rows count by `weights`."""

    def __init__(self, group, k, X, weights):
        own, self.share = group.isel(mixture=k), float(group["share"][k])
        self.scale = Scale(group, own["transform"].item())
        real = own["merge_map"].values >= 0
        self.G, self.proportions = real.sum(), own["weights"].values[real]
        self.laws = list(map(Normal, own["means"].values[real], own["covariances"].values[real]))
        self.alignment, self.p = own["alignment"].values[real], group.sizes["feature"]
        self.levels = []
        if "level" in own:
            names = own["level"].values
            self.levels = [Levels(row, names) for row in own["level_probabilities"].values[real]]
        if "noise" in own and own["noise"].item():
            self.laws.append(Noise(self.scale.table(X), weights))
            self.proportions = np.append(self.proportions, own["noise_weight"].item())
            self.alignment = np.vstack([self.alignment, np.eye(self.alignment.shape[1])[-1]])
        assert abs(self.proportions.sum() - 1) < 1e-12
        self._row = cache(self._evaluate)

    def _evaluate(self, x, known):
        x, codes = np.split(np.frombuffer(x), [self.p])
        seen, lost = np.flatnonzero(~np.isnan(x)), np.flatnonzero(np.isnan(x))
        y, slopes = np.transpose([self.scale.forward(j, cell) for j, cell in enumerate(x)])
        terms, edged = np.transpose([
            [np.log(share) + law.log_density(y, seen, edges) for edges in (False, True)]
            if known in (-1, g) else [-np.inf] * 2
            for g, (share, law) in enumerate(zip(self.proportions, self.laws, strict=True))
        ])  # fmt: skip
        means = np.tile(x, (len(self.laws), 1))
        covariances = np.zeros((len(self.laws), len(x), len(x)))
        for g, law in enumerate(self.laws if len(lost) else ()):
            points, masses = law.quadrature(y, seen, lost)
            cells = np.array(
                [self.scale.backward(j, c) for j, c in zip(lost, points.T, strict=True)]
            )
            means[g, lost] = cells @ masses
            covariances[g][np.ix_(lost, lost)] = np.cov(cells, aweights=masses, ddof=0)
        if self.levels:
            own = [levels.log_density(codes) for levels in self.levels]
            terms, edged = terms + own, edged + own
            means = np.hstack([means, [levels.indicators(codes) for levels in self.levels]])
            covariances = np.pad(covariances, [(0, 0), *[(0, means.shape[1] - self.p)] * 2])
        log_density = special.logsumexp(edged) + np.log(slopes[seen]).sum()
        return special.softmax(terms), log_density, means, covariances

    def rows(self, X, classes=None):
        """Memberships (n, C), log densities (n,), and conditional means and covariances."""
        classes = np.full(len(X), -1) if classes is None else classes
        rows = [self._row(x.tobytes(), known) for x, known in zip(X, classes, strict=True)]
        return tuple(map(np.array, zip(*rows, strict=True)))


def models_of(group, X, weights):
    return [Model(group, k, X, weights) for k in range(group.sizes["mixture"])]


def memberships(models, X, classes=None):
    return sum(model.share * model.rows(X, classes)[0] @ model.alignment for model in models)


def log_density(models, X):
    return special.logsumexp([np.log(model.share) + model.rows(X)[1] for model in models], axis=0)


def mixed_moments(weights, means, covariances):
    """The mean and covariance of a mixture of any number of parts."""
    p = means.shape[-1]
    shares, means = np.ravel(weights) / np.sum(weights), means.reshape(-1, p)
    between = np.cov(means.T, aweights=shares, ddof=0)
    return shares @ means, between + np.tensordot(shares, covariances.reshape(-1, p, p), 1)


def imputed(models, X, classes=None):
    """The mean and standard deviation of each cell."""
    parts = [
        (m.share * z, means, spreads)
        for m in models
        for z, _, means, spreads in [m.rows(X, classes)]
    ]
    by_row = zip(
        *(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)), strict=True
    )
    means, covariances = zip(*(mixed_moments(*row) for row in by_row), strict=True)
    return np.array(means), np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))


def cluster_moments(models, bics, agreeing, labels, h, X, weights, classes):
    """Cluster h as the models that agree about its rows describe it, by docs/method.md.

    Under tempered weights, the models' `bics` weigh them where cells are missing.
    """
    inside = [model.alignment.argmax(axis=1) == h for model in models]
    chosen = [k for k, own in enumerate(inside) if own.any() and agreeing[k]]
    shares, means, covariances, trust = [], [], [], []
    for k in chosen or range(len(models)):
        model, (z, _, mean, covariance) = models[k], models[k].rows(X, classes)
        own = inside[k] / model.proportions[inside[k]].sum() if chosen else model.alignment[:, h]
        shares.append(model.share * z * own), means.append(mean), covariances.append(covariance)
        trust += [0 if bics is None else -bics[k] / 2 - np.log(model.share)] * len(own)
    shares, means, covariances = (np.concatenate(a, axis=1) for a in (shares, means, covariances))
    rows = weights * (shares.sum(axis=1) if chosen else labels == h)
    within = special.softmax(np.log(shares + 1e-320) + trust, axis=1)
    return mixed_moments(rows[:, None] * within, means, covariances)
