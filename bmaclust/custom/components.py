"""Components whose law is a caller's own code, as a block.

Results and files hold no code. They hold a *law*: JSON text that names the model, and records what
its code gave at a few points. `CODE` finds the code for that text while this process lives.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from bmaclust.data.views import View
from bmaclust.families.shared.parameters import GaussianParameters
from bmaclust.model.block import ClusterBlock
from bmaclust.model.draws import KeptDraws
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Booleans, Floats, Integers

if TYPE_CHECKING:
    from bmaclust.custom.edited_model import Component

# The rows at which a law records its log density, and how closely other code must match there.
CHECKED_ROWS, TOLERANCE = 8, 1e-8

CODE: dict[str, "Component"] = {}


def _checks(code: "Component", further: Floats) -> list[float]:
    rows = np.sin(1.0 + np.arange(CHECKED_ROWS * code.p)).reshape(-1, code.p)
    rows[::2] = np.abs(rows[::2])
    mean, covariance = np.full(code.p, 0.2), 0.3 + np.eye(code.p) / 2
    return [float(value) for value in code.log_density(rows, mean, covariance, further)]


def register_code(code: "Component", model: ModelSpec, further: Floats, n_free: int) -> str:
    """The law that stands for a model's code, which can take these `further` values.

    `n_free` counts the free values among the further parameters of a whole mixture.
    """
    about = {"structure": model.structure, "n_components": model.n_components, "build": model.build}
    about |= {"further": code.layout, "n_free": n_free}
    law = json.dumps(about | {"at": further.tolist(), "log_densities": _checks(code, further)})
    CODE[law] = code
    return law


def restore_code(law: str, code: "Component | None") -> None:
    """Let `code` serve a saved law, if it is the code that the law recorded."""
    about = json.loads(law)
    if (
        code is None
        or list(code.layout.items()) != list(about["further"].items())
        or not np.allclose(
            _checks(code, np.array(about["at"])), about["log_densities"], TOLERANCE, TOLERANCE, True
        )
    ):
        raise ValueError(
            f"build does not give the components that {name_of(law)} was saved with. Pass the "
            "build that bc.evidence was given."
        )
    CODE[law] = code


def name_of(law: str) -> str:
    """The name of the model that has this law."""
    return "{structure} {n_components} {build}".format(**json.loads(law)).strip()


@dataclass(frozen=True, eq=False)
class OwnComponents:
    """A `ClusterBlock`. `means` and `scales` are the arguments that the caller's function gets.

    They need not be the moments of the components, which are unknown.
    """

    law: str
    means: Floats
    scales: Floats
    further: Floats

    @property
    def n_components(self) -> int:
        return len(self.means)

    @property
    def _code(self) -> "Component":
        if self.law not in CODE:
            name = json.loads(self.law)["build"]
            build = f"{{{name!r}: build}}" if name else "build"
            raise ValueError(
                f"{name_of(self.law)} has components of your own, and a saved result holds no "
                "code. To evaluate them, load it with the build that bc.evidence was given: "
                f"bc.load(path, build={build})."
            )
        return CODE[self.law]

    def _arguments(self, g: int) -> tuple[Floats, Floats, Floats]:
        return self.means[g], self.scales[g], self.further[g]

    def refuse(self, what: str, remedy: str) -> NoReturn:
        """Raise the error for something that the caller's code does not give."""
        raise ValueError(
            f"{name_of(self.law)} has components of your own, which give no {what}. {remedy}"
        )

    def _refuse_missing(self) -> NoReturn:
        self.refuse("law of a row with missing cells", "Leave such rows out.")

    def moments(self) -> tuple[Floats, Floats]:
        """The moments are unknown, so they are NaN."""
        return np.full(self.means.shape, np.nan), np.full(self.scales.shape, np.nan)

    def parts(self) -> dict[str, Floats]:
        return {}

    def log_densities(self, values: Floats, out: Floats) -> None:
        """The rows must be complete."""
        if np.isnan(values).any():
            self._refuse_missing()
        for g in range(self.n_components):
            out[g, : len(values)] = self._code.log_density(values, *self._arguments(g))

    def outside(self, values: Floats) -> Booleans:
        """No row is marked, since the log density itself is −∞ outside the support."""
        return np.zeros(len(values), dtype=bool)

    def conditional_moments(self, values: Floats, view: View) -> NoReturn:
        self._refuse_missing()

    def draw(self, values: Floats, components: Integers, rng: np.random.Generator) -> Floats:
        """Only whole rows can be drawn."""
        if not np.isnan(values).all():
            self._refuse_missing()
        drawn = np.empty(values.shape)
        for g, count in zip(*np.unique(components, return_counts=True), strict=True):
            drawn[components == g] = self._code.draw(int(count), rng, *self._arguments(g))
        return drawn

    def tail_probabilities(self, values: Floats, model: Any, sizes: Floats) -> NoReturn:
        self.refuse("tail probabilities", "Leave out typicality=True.")


@dataclass(frozen=True, eq=False)
class OwnParameters(GaussianParameters):
    """Mixtures of a caller's own model.

    With a `law`, the components are the caller's too, and their arguments are `means`,
    `covariances` and `further` (..., G, k). `values` (..., K) are those of the caller's own
    variables, end to end. `layout` is JSON text: each one's name, its shape, and whether its first
    axis runs over the components.
    """

    further: Floats
    law: str
    values: Floats
    layout: str

    def named(self) -> dict[str, tuple[Floats, bool]]:
        layout = json.loads(self.layout)
        parts = np.split(self.values, np.cumsum([math.prod(shape) for _, shape, _ in layout]))
        pairs = zip(layout, parts, strict=False)
        return {name: (part.reshape(shape), own) for (name, shape, own), part in pairs}

    @property
    def n_further(self) -> int:
        """The number of free parameters in one mixture beyond those of its structure."""
        return int(json.loads(self.law)["n_free"])

    def block(self) -> ClusterBlock:
        if not self.law:
            return super().block()
        return OwnComponents(self.law, self.means, self.covariances, self.further)


class OwnDraws(NamedTuple):
    """The `KeptDraws` of a caller's model, and the fit that stands for any own components."""

    fit: OwnParameters
    draws: OwnParameters

    @property
    def size(self) -> int:
        return len(self.draws.weights)

    def take(self, which: Integers) -> "OwnDraws":
        """The draws at these positions, with the same fit."""
        return OwnDraws(self.fit, self.draws.take(which))

    def to_parameters(self, centre: Floats) -> OwnParameters:
        """The drawn mixtures, which are on the working scale already."""
        return self.draws


def own_fits(samples: Mapping[ModelSpec, KeptDraws] | None) -> dict[ModelSpec, OwnParameters]:
    """The fits of those models, among an evidence's samples, whose components are the caller's."""
    fits = {m: own.fit for m, own in (samples or {}).items() if isinstance(own, OwnDraws)}
    return {model: fit for model, fit in fits.items() if fit.law}
