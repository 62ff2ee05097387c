"""The prior of one variable of a caller's model, given values of the variables that it depends on.

It is seen as a sampler sees it: through its transform, in unconstrained coordinates.
"""

from collections.abc import Callable, Mapping

import numpy as np
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import Transform
from pytensor.graph import graph_replace

from bmaclust.posterior.pymc.graphs import Tensor, draw_variables, stacked
from bmaclust.support.arrays import Booleans, Floats

DRAWS = 10_000

# A round trip must return a draw to within this share of its size. So small a share of the draws
# may fail to return, as ill-conditioned matrices do, since it cannot move the evidence.
ROUND_TRIP_TOLERANCE, MOST_LOST = 1e-6, 0.002

# Draws of a vague law, such as Gamma(0.001, 0.001), can round to the edge of its support, which no
# coordinate reaches. That is taken for rounding only if other draws have coordinates this large.
NEAR_EDGE = 15.0

# Far points lie up to this many powers of ten from a draw. Near the edge of the support, rounding
# can move a coordinate by up to log 2 on a round trip, so only a larger move counts.
FAR_DECADES, LEAST_MOVE = 3.0, 1.0

# A far point matters if its log density is no further than this below that of the rarest draws.
NEGLIGIBLE = 5.0

# Where it can be, a value for the variable's children is chosen with coordinates below this.
MODERATE = 5.0


class ConditionalLaw:
    """The law of `variable` where its parents have the `given` values.

    Attributes
    ----------
    draws : ndarray of shape (N, B, d)
        Coordinates of draws, in the B blocks that the law makes independent. They are not finite
        where a draw has rounded to the edge of the support.
    """

    def __init__(
        self,
        variable: Tensor,
        given: Mapping[Tensor, Floats],
        transform: Transform | None,
        rng: np.random.Generator,
    ) -> None:
        constants = {parent: parent.type.make_constant(value) for parent, value in given.items()}
        law = graph_replace(variable, constants) if given else variable
        self.name, self._rng, self._plain = variable.name, rng, _draw_many(law, rng)
        value, inputs = law.type(), law.owner.inputs
        forward = value if transform is None else transform.forward(value, *inputs)
        point = forward.type()
        backward = point if transform is None else transform.backward(point, *inputs)
        self._forward, self._backward = _of_one(value, forward), _of_one(point, backward)
        (term,) = transformed_conditional_logp(
            [law], rvs_to_values={law: point}, rvs_to_transforms={law: transform}
        )
        self._term = _of_one(point, term)
        coordinates = self._forward(self._plain)
        self._shape, blocks = coordinates.shape[1:], self._term(coordinates[:1]).shape[1:]
        n_blocks = int(np.prod(blocks)) if self._shape[: len(blocks)] == blocks else 1
        self.draws = coordinates.reshape(DRAWS, n_blocks, -1)

    def log_density(self, points: Floats) -> Floats:
        """The log density (N, B) of each block of coordinates (N, B, d); −∞ if it is undefined."""
        terms = self._term(points.reshape(-1, *self._shape))
        terms = terms.reshape(*points.shape[:2], -1).sum(axis=2)
        return np.where(np.isfinite(terms), terms, -np.inf)

    def returns_its_draws(self) -> bool:
        """Whether a round trip through the transform returns the draws, so that none is cut off."""
        plain, finite = self._plain.reshape(DRAWS, -1), self._finite()
        back = self._backward(self.draws[finite].reshape(-1, *self._shape))
        gaps = np.abs(back.reshape(plain[finite].shape) - plain[finite]).max(axis=1)
        lost = ~finite
        if np.abs(self.draws[np.isfinite(self.draws)]).max(initial=0) > NEAR_EDGE:
            lost &= ~np.isinf(self.draws).any(axis=(1, 2)) & plain.all(axis=1)
        lost[finite] = ~(gaps <= ROUND_TRIP_TOLERANCE * (1 + np.abs(plain[finite]).max(axis=1)))
        return bool(lost.mean() <= MOST_LOST)

    def returns_far_points(self) -> bool:
        """Whether a round trip returns far coordinates too, so that no value is counted twice.

        Every transform loses far points to rounding, but a sound one gives them no density.
        """
        near = self.draws[self._finite()]
        count, n_blocks, size = near.shape
        if not count:
            return True
        far, index = near.copy(), np.arange(count)
        blocks, entries = self._rng.integers([n_blocks, size], size=(count, 2)).T
        steps = self._rng.choice([-1, 1], count) * 10 ** self._rng.uniform(0, FAR_DECADES, count)
        far[index, blocks, entries] += steps
        back = self._forward(self._backward(far.reshape(-1, *self._shape))).reshape(far.shape)
        moves = np.abs(back - far).max(axis=(1, 2))
        moved = np.isfinite(moves) & (moves > LEAST_MOVE)
        if not moved.any():
            return True
        rarest = np.quantile(self.log_density(near), 0.01, axis=0, method="lower")[blocks[moved]]
        found = self.log_density(far[moved])[np.arange(moved.sum()), blocks[moved]]
        return bool((found > rarest - NEGLIGIBLE).sum() <= MOST_LOST * count)

    def hides_mass_near(self, coordinates: Floats) -> bool:
        """Whether draws round to the edge of the support, and some `coordinates` come near it."""
        near = np.abs(coordinates).reshape(len(coordinates), -1).max(axis=1) > NEAR_EDGE
        return bool(min(near.mean(), 1 - self._finite().mean()) > MOST_LOST)

    def value_at(self, level: float) -> Floats:
        """A draw of moderate size, whose first coordinate is at this quantile among such draws."""
        sizes = np.nan_to_num(np.abs(self.draws).max(axis=(1, 2)), nan=np.inf, posinf=np.inf)
        moderate = np.flatnonzero(sizes <= max(MODERATE, np.sort(sizes)[DRAWS // 100]))
        ordered = moderate[np.argsort(self.draws[moderate, 0, 0])]
        return np.asarray(self._plain[ordered[int(level * len(ordered))]])

    def _finite(self) -> Booleans:
        return np.asarray(np.isfinite(self.draws).all(axis=(1, 2)))


def _of_one(variable: Tensor, graph: Tensor) -> Callable[[Floats], Floats]:
    function = stacked({"value": variable}, graph)
    return lambda values: function({"value": values})


def _draw_many(law: Tensor, rng: np.random.Generator) -> Floats:
    """Draw them in one call, or one at a time from a distribution that cannot be resized."""
    try:
        drawn = draw_variables([change_dist_size(law, (DRAWS,), expand=True)], 1, rng)[0]
        if drawn.shape[:1] == (DRAWS,) and drawn.ndim == law.ndim + 1:
            return drawn
    except (NotImplementedError, TypeError, ValueError):
        pass
    return draw_variables([law], DRAWS, rng)[0]
