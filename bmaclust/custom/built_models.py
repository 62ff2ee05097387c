"""The evidence of the models that a caller's `build` returns.

Each model is checked, drawn from and bridged. Its draws are reweighted Gibbs draws if the weights
are good, and otherwise come from NUTS, as they always do for components of the caller's own. Effort
is raised until the error is the one asked for.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bmaclust.custom.normalisation import check_component, prior_constant
from bmaclust.custom.own_draws import own_sample
from bmaclust.custom.reweighting import reweighted_draws
from bmaclust.custom.user_prior import HyperProposal, UserPosterior
from bmaclust.em.results import FittedGrid
from bmaclust.families.gaussian.pymc.nuts import as_draws
from bmaclust.model.draws import ChainPlan, Draws, KeptDraws
from bmaclust.model.points import Points
from bmaclust.model.prior import Prior
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.separation import separations
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import Workers, interruptibly
from bmaclust.weighting.bridge.levels import BRIDGE_STREAM
from bmaclust.weighting.bridge.nuts import CHAINS, conclude, start_of
from bmaclust.weighting.bridge.sampling import BridgePlan, bridge_attempt
from bmaclust.weighting.effort import EachError, Ladder
from bmaclust.weighting.estimates import NOT_REACHED, Attempt
from bmaclust.weighting.jobs import Job, distinct_optima, start_chains
from bmaclust.weighting.methods import SamplingOptions, note_missed, open_runner
from bmaclust.weighting.results import GridEvidence
from bmaclust.weighting.runner import Limits, Runner, refine

Build: TypeAlias = Callable[[Any, str, int], Any]

# The draws a chain and the cells at each level of effort. A draw by NUTS costs far more than one by
# Gibbs, so NUTS starts at level 1, or at level 0 if an error as large as COARSE_ERROR will do.
EFFORTS = ((500, 1), (1000, 1), (2000, 1), (8000, 5))
FIRST_BY_GIBBS, COARSE_ERROR = 2, 0.1
LADDER = Ladder(len(EFFORTS), lambda _, level: EFFORTS[level][0], slack=1.0)

# Chains start at the fit, so NUTS needs few steps to find its scales.
NUTS_TUNE = 300


class BuiltEvidence:
    """One of a caller's models, which has passed its checks, and the latest attempt on it."""

    def __init__(self, runner: Runner, built: Any, model: ModelSpec, error: float) -> None:
        from bmaclust.custom.user_model import UserModel

        self._runner, self.model, shared = runner, model, runner.shared
        self._plain, self._error = shared.views[model.view], error
        self._user = UserModel(built, runner.grid.data, model, self._plain.prior, shared.seed)
        self.constant = prior_constant(self._user, np.random.default_rng(shared.seed))
        self.attempt = Attempt(NOT_REACHED)
        self.sample: KeptDraws | None = None
        self.level, self._by_gibbs = FIRST_BY_GIBBS, True

    def refine(self) -> Attempt:
        """Make the next attempt. Its estimate is final if no level is left."""
        default, rng = Job(self.model, (), self.level).begin(self._runner.shared, BRIDGE_STREAM)
        drawn = None
        if self._by_gibbs:
            if self._user.component is None:
                optima = distinct_optima(self._runner.grid, self.model.unnamed)
                starts = start_chains(default, optima, CHAINS, rng)
                drawn = reweighted_draws(self._user, default, starts, EFFORTS[self.level][0], rng)
            if drawn is None:
                self._by_gibbs, self.level = False, int(self._error < COARSE_ERROR)
        draws, values = (Draws(drawn[0], CHAINS, {}), drawn[1]) if drawn else self._by_nuts()
        self.attempt = self._bridge(draws, values, rng)
        self.sample = self.attempt.sample
        if self._user.component is not None:
            self._keep_own_draws(draws.points, values, rng)
        self.level += 1
        estimate = self.constant.divide(self.attempt.estimate)
        return Attempt(estimate._replace(final=estimate.final or self.level == len(EFFORTS)))

    def _keep_own_draws(
        self, points: Points, values: dict[str, Floats], rng: np.random.Generator
    ) -> None:
        """Without any, no mixture could stand for the model, so it has no value to be weighted."""
        estimate, _, kept, _ = self.attempt
        if kept is None or not kept.size:
            estimate = estimate._replace(
                value=np.nan, lower_bound=-np.inf, doubt=estimate.doubt or "No draw was kept."
            )
            self.attempt, self.sample = Attempt(estimate), None
        else:
            self.sample = own_sample(self._user, points, values, kept, self._plain.data.centre)
            check_component(self._user, self.sample, rng)

    def _by_nuts(self) -> tuple[Draws, dict[str, Floats]]:
        user, seed = self._user, self._runner.shared.seed
        plan = ChainPlan(
            EFFORTS[self.level][0], NUTS_TUNE, CHAINS, seed, cores=1, progressbar=False
        )
        values, statistics = user.sample(start_of(self._runner, self.model.unnamed), plan)
        draws = as_draws(user.mixtures(values), statistics, user.data, self.model)
        return draws._replace(n_chains=CHAINS), values

    def _bridge(self, draws: Draws, values: dict[str, Floats], rng: np.random.Generator) -> Attempt:
        user, points, (length, cells) = self._user, draws.points, EFFORTS[self.level]
        user.check_posterior(values)
        training = np.tile(np.arange(length) < length // 2, CHAINS)
        fitted = {name: array[training] for name, array in values.items()}
        proposal = HyperProposal(user, points.take(training), fitted)
        posterior = UserPosterior(self._plain, user, proposal, rng)
        by_chain = posterior.log_factor_at(points, values).reshape(CHAINS, length)
        attempt = bridge_attempt(
            posterior.density, points, by_chain, BridgePlan(cells, kept=by_chain.size), rng
        )[0]
        sample = attempt.sample
        if attempt.separations is not None and sample is not None:
            drawn = attempt.separations._replace(prior=user.prior_separations())
            attempt = attempt._replace(separations=drawn)
            sample = sample.take(separations(sample) >= user.separation)
        return Attempt(conclude(attempt, draws, self.model, user.separation), sample=sample)


class BuiltModels:
    """The attempts on a caller's models, which are made one at a time on this machine."""

    def __init__(
        self, runner: Runner, builds: Mapping[ModelSpec, Build], error: float, workers: Workers
    ) -> None:
        self._runner, self._builds, self._error, self._workers = runner, builds, error, workers
        self.checked: dict[ModelSpec, BuiltEvidence] = {}

    def check(self, model: ModelSpec) -> BuiltEvidence:
        """Build and check a model, unless that has been done."""
        if model not in self.checked:
            table = self._runner.grid.data.table
            X = pd.DataFrame(table.values.copy(), table.index, table.columns)
            built = self._builds[model](X if table.named else X.to_numpy(), *model.key[:2])
            self.checked[model] = interruptibly(
                BuiltEvidence, self._runner, built, model, self._error
            )
        return self.checked[model]

    def attempt(
        self, method: str, levels: Mapping[ModelSpec, int], stage: str
    ) -> dict[ModelSpec, Attempt]:
        """Make the next attempt on each of these models."""
        models, made = list(self._builds), {}
        for model in levels:
            stage = f"Sampling {model}, model {models.index(model) + 1} of {len(models)}"
            (made[model],) = self._workers.map(
                lambda _, own: own.refine(), [self.check(model)], stage
            )
        return made

    def is_known(self, method: str, model: ModelSpec, level: int) -> bool:
        """None is remembered, since a caller's function may change."""
        return False


def estimate_built(
    grid: FittedGrid, builds: Mapping[ModelSpec, Build], sampling: SamplingOptions, policy: str
) -> GridEvidence:
    """The evidence of a caller's own models, with draws from each.

    All are checked before any is run, unless there is a deadline, which checks could use up. The
    first model has an attempt whatever the deadline.
    """
    models, error = list(builds), sampling.named_error
    if viewed := [model for model in models if model.view.powers is not None]:
        raise ValueError(f"build gives no model of transformed columns. Leave out {viewed[0]}.")
    with (
        open_runner(grid, sampling._replace(prior=Prior())) as runner,
        Workers(None, 1, None, sampling.progressbar) as workers,
    ):
        built, limits = (
            BuiltModels(runner, builds, error, workers),
            Limits(deadline=sampling.deadline),
        )
        for done, model in enumerate(models if sampling.deadline == np.inf else ()):
            workers.report("Checking the priors", done, len(models))
            built.check(model)
        known = refine(built, "bridge", LADDER, models, EachError(error), limits, {models[0]: 0})
    known = note_missed(known, dict.fromkeys(models, error), sampling)
    samples = {m: own.sample for m, own in built.checked.items() if own.sample is not None}
    return replace(GridEvidence.of("bridge", grid.data, Prior(), known, policy), samples=samples)
