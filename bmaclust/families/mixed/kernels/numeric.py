"""The steps of the numeric families, as a model with a categorical block takes them.

Each takes the `gaussian` and the `factor` part of the work as arguments of their own, since only
then does numba drop the branch of one that is None. `own` is that family's flat state. For EM, a
factor model's is two states: the parameters that its last M-step proposed, and then those in use.
"""

from typing import Any

from bmaclust.em.kernels import squarem
from bmaclust.families.factor.kernels import conditionals as factor_conditionals
from bmaclust.families.factor.kernels import e_step as factor_e_step
from bmaclust.families.factor.kernels import runs as factor_runs
from bmaclust.families.factor.kernels.state import view_state as view_factors
from bmaclust.families.gaussian.kernels import conditionals as gaussian_conditionals
from bmaclust.families.gaussian.kernels import e_step as gaussian_e_step
from bmaclust.families.gaussian.kernels import extras, gibbs, likelihood, m_step, rejection
from bmaclust.families.gaussian.kernels.state import IDENTITY, view_state
from bmaclust.families.shared.kernels.memberships import DRAWING, EXPECTING
from bmaclust.model.runs import STATUS, TOTAL
from bmaclust.support.algebra import copy_vector
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH

# A pass over the rows.


@step
def prepare(gaussian: Any, factor: Any, own: Floats) -> None:
    """Get ready to score rows at the state's parameters."""
    if gaussian is not None:
        state = view_state(own, gaussian.layout)
        gaussian_e_step.prepare_components(state, gaussian.letters, gaussian.blocks)
    if factor is not None:
        factor_e_step.prepare_components(factor, view_factors(own, factor.shape))


@step
def begin(gaussian: Any, factor: Any, own: Floats) -> None:
    """Clear the sums."""
    if gaussian is not None:
        state = view_state(own, gaussian.layout)
        extras.prepare_gaps(gaussian.rows.extras, state, gaussian.blocks)
        gaussian_e_step.clear_moments(state)
    if factor is not None:
        factor_e_step.clear_sums(factor.sums)


@step
def score(gaussian: Any, factor: Any, own: Floats, start: int, size: int) -> None:
    """Shares ← log π_g plus the log density of the rows' numeric cells."""
    if gaussian is not None:
        state, rows, blocks = view_state(own, gaussian.layout), gaussian.rows, gaussian.blocks
        gaussian_e_step.score_block(rows.values, start, size, state.axes, gaussian.letters, blocks)
        extras.adjust_scores(rows.extras, rows.values, start, size, state, blocks)
    if factor is not None:
        table = view_factors(own, factor.shape).table
        for g in range(factor.shape.G):
            factor_e_step.condition_tile(factor, table, start // WIDTH, g)


@step
def gather(
    rng: Any, gaussian: Any, factor: Any, own: Floats, start: int, size: int, mode: int, whole: bool
) -> None:
    """Add the rows to the sums, by their shares."""
    if gaussian is not None:
        state, rows, blocks = view_state(own, gaussian.layout), gaussian.rows, gaussian.blocks
        full = whole_moments(gaussian, whole)
        gaussian_e_step.accumulate_moments(rows, start, size, blocks, full, state)
        if mode == DRAWING:
            gibbs.draw_gaps(rows.extras, rows.values, start, size, blocks, rng)
        else:
            extras.expect_gaps(rows.extras, rows.values, start, size, blocks)
    if factor is not None:
        factor_e_step.gather_tile(rng, factor, start // WIDTH, mode == DRAWING)


@step
def whole_moments(gaussian: Any, whole: bool) -> bool:
    """Whether the products of different columns are needed."""
    return bool(gaussian.letters.orientation != IDENTITY or (whole and not gaussian.layout.compact))


@step
def finish(gaussian: Any, factor: Any, own: Floats, whole: bool) -> None:
    """Complete the sums."""
    if gaussian is not None:
        state, full = view_state(own, gaussian.layout), whole_moments(gaussian, whole)
        extras.finish_gaps(gaussian.rows.extras, state, gaussian.blocks, full)
        state.score[TOTAL] = gaussian.rows.total
    if factor is not None:
        factor_e_step.finish_sums(factor)


# EM.


@step
def in_use(factor: Any, own: Floats) -> int:
    """Where the state that a pass takes begins."""
    return 0 if factor is None else len(own) // 2


@step
def maximize(gaussian: Any, factor: Any, own: Floats, fresh: bool) -> bool:
    """Update the parameters, and `prepare`. Returns False if a variance has collapsed."""
    if gaussian is not None:
        state, prior, stop = view_state(own, gaussian.layout), gaussian.prior, gaussian.blocks.stop
        letters, matrices = gaussian.letters, gaussian.matrices
        if not m_step.maximize(state, letters, prior, gaussian.rounding, matrices, stop, fresh):
            return False
        if not rejection.has_variance(state, gaussian.floors):
            return False
    if factor is not None:
        factor_runs.constrain(factor, own)
        copy_vector(own[: len(own) // 2], own[len(own) // 2 :])
    prepare(gaussian, factor, own[in_use(factor, own) :])
    if gaussian is not None:
        allow_for_rounding(gaussian.prior, gaussian, own)
    return True


@step
def allow_for_rounding(prior: Any, gaussian: Any, own: Floats) -> None:
    """As the Gaussians' own MAP does."""
    if prior is not None:
        state = view_state(own, gaussian.layout)
        squarem.subtract_rounding(state, gaussian.rounding, gaussian.blocks)


@step
def gaussian_log_prior(prior: Any, gaussian: Any, own: Floats) -> float:
    """What MAP maximises, or 0."""
    if prior is None:
        return 0.0
    state = view_state(own, gaussian.layout)
    return gaussian_conditionals.log_prior_kernel(state, gaussian.letters, prior)


@step
def conclude(rng: Any, gaussian: Any, factor: Any, own: Floats) -> float:
    """After an E-step, the log prior. A factor model also proposes its next parameters."""
    if gaussian is not None:
        return gaussian_log_prior(gaussian.prior, gaussian, own)
    if factor is not None:
        proposed, state = own[: len(own) // 2], view_factors(own, factor.shape)
        value = factor_conditionals.log_prior_kernel(factor, state)
        proposed[STATUS] = factor_conditionals.update(rng, factor, state, len(own) < 0)
        proposed[TOTAL] = factor_runs.fewest_rows(factor)
        return value
    return 0.0


@step
def has_rows(gaussian: Any, factor: Any, own: Floats, least: float) -> bool:
    """Whether every component holds so many distinct rows."""
    if gaussian is not None:
        return rejection.has_rows(view_state(own, gaussian.layout), least)
    if factor is not None:
        return bool(own[len(own) // 2 + TOTAL] >= least)
    return True


@step
def check_floors(gaussian: Any, factor: Any, own: Floats) -> float:
    """The status of a run that has ended: unchanged, or the floor on variance that it breaks."""
    if gaussian is not None:
        state, diagonal = view_state(own, gaussian.layout), gaussian.letters.orientation == IDENTITY
        return rejection.check_floors(state, gaussian.floors, diagonal, gaussian.matrices)
    if factor is not None:  # noqa: SIM102  (numba prunes only a test that stands alone.)
        if own[len(own) // 2 + STATUS]:
            return float(rejection.COLLAPSED)
    return float(own[STATUS])


# The posterior.


@step
def load(gaussian: Any, factor: Any, chains: Any, t: int, own: Floats) -> None:
    """Own ← start t."""
    if gaussian is not None:
        likelihood.load_point(chains.starts, t, view_state(own, gaussian.layout))
    if factor is not None:
        copy_vector(chains.starts[t], own)


@step
def draw(rng: Any, gaussian: Any, factor: Any, chains: Any, own: Floats) -> None:
    """One sweep over the proportions and the numeric parameters."""
    if gaussian is not None:
        gibbs.draw_parameters(gaussian, chains.prior, view_state(own, gaussian.layout), rng)
    if factor is not None:
        factor_conditionals.update(rng, factor, view_factors(own, factor.shape), len(own) > 0)


@step
def keep(gaussian: Any, factor: Any, chains: Any, t: int, own: Floats, mode: int) -> None:
    """Store a draw, or what the family's chart needs of an E-step."""
    if gaussian is not None:
        if mode == EXPECTING:
            copy_vector(own, chains.expected[t])
        else:
            likelihood.store_point(view_state(own, gaussian.layout), chains.kept, t)
    if factor is not None:
        copy_vector(own, chains.kept[t])
        if mode == EXPECTING:
            factor_runs.differentiate(factor, own, chains.kept[t])
