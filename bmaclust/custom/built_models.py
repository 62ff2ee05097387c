"""The evidence of the models that a caller's `build` returns.

Each model is checked, drawn from and bridged. Its draws are reweighted Gibbs draws if the weights
are good, and otherwise come from NUTS, as they always do for components of the caller's own. Effort
is raised until the error is the one asked for.
"""

from collections.abc import Callable, Mapping
from time import monotonic
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bmaclust.custom.components import OwnParameters
from bmaclust.custom.normalisation import check_component, prior_constant
from bmaclust.custom.own_draws import own_sample
from bmaclust.custom.reweighting import reweighted_draws
from bmaclust.custom.supplied_draws import CHAINS, conclude, start_of
from bmaclust.custom.user_prior import HyperProposal, UserTarget
from bmaclust.model.points import Points
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.traces import as_draws
from bmaclust.posterior.sampling import ChainPlan, Draws
from bmaclust.posterior.separation import separations
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import Workers, interruptibly
from bmaclust.weighting.attempts import Attempt, Estimate, Job, distinct_optima, start_chains
from bmaclust.weighting.bridge.sampling import BRIDGE_STREAM, bridge_attempt
from bmaclust.weighting.refinement import CUT_SHORT, NOT_REACHED
from bmaclust.weighting.screening import Screening

Build: TypeAlias = Callable[[Any, str, int], Any]

# The draws a chain and the cells at each level of effort. A draw by NUTS costs far more than one by
# Gibbs, so NUTS starts at level 1, or at level 0 if an error as large as COARSE_ERROR will do.
EFFORTS = ((500, 1), (1000, 1), (2000, 1), (8000, 5))
FIRST_BY_GIBBS, COARSE_ERROR = 2, 0.1

# Chains start at the fit, so NUTS needs few steps to find its scales.
NUTS_TUNE = 300


class BuiltEvidence:
    """One of a caller's models, which has passed its checks, and the latest attempt on it."""

    def __init__(self, screening: Screening, built: Any, model: ModelSpec, error: float) -> None:
        from bmaclust.custom.user_model import UserModel

        self._screening, self.model, shared = screening, model, screening.shared
        self._plain, self._error = shared.views[model.view], error
        self._user = UserModel(built, screening.grid.data, model, self._plain.prior, shared.seed)
        self.constant = prior_constant(self._user, np.random.default_rng(shared.seed))
        self.attempt = Attempt(NOT_REACHED)
        self.sample: Points | OwnParameters | None = None
        self.level, self.seconds, self._by_gibbs = FIRST_BY_GIBBS, 0.0, True

    def needs_more(self) -> bool:
        """Whether a further attempt is possible, and needed for the error that was asked for."""
        estimate = self.attempt.estimate
        settled = estimate.final or (estimate.mcse <= self._error and not estimate.doubt)
        return not settled and self.level < len(EFFORTS)

    def refine(self) -> None:
        """Make the next attempt, and note how many `seconds` the one after it may take."""
        began = monotonic()
        default, rng = Job(self.model, (), self.level).begin(self._screening.shared, BRIDGE_STREAM)
        drawn = None
        if self._by_gibbs:
            if self._user.component is None:
                optima = distinct_optima(self._screening.grid, self.model.unnamed)
                starts = start_chains(default, optima, CHAINS, rng)
                drawn = reweighted_draws(self._user, default, starts, EFFORTS[self.level][0], rng)
            if drawn is None:
                self._by_gibbs, self.level = False, int(self._error < COARSE_ERROR)
        draws, values = (Draws(drawn[0], CHAINS, {}), drawn[1]) if drawn else self._by_nuts()
        self.attempt = self._bridge(draws, values, rng)
        self.sample = self.attempt.sample
        if self._user.component is not None:
            self._keep_own_draws(draws.points, values, rng)
        growth = EFFORTS[min(self.level + 1, len(EFFORTS) - 1)][0] / EFFORTS[self.level][0]
        self.level, self.seconds = self.level + 1, growth * (monotonic() - began)

    def _keep_own_draws(
        self, points: Points, values: dict[str, Floats], rng: np.random.Generator
    ) -> None:
        """Without any, no mixture could stand for the model, so it has no value to be weighted."""
        estimate, _, kept, _ = self.attempt
        if kept is None or not kept.size:
            estimate = estimate._replace(value=np.nan, doubt=estimate.doubt or "No draw was kept.")
            self.attempt, self.sample = Attempt(estimate), None
        else:
            self.sample = own_sample(self._user, points, values, kept, self._plain.data.centre)
            check_component(self._user, self.sample, rng)

    def _by_nuts(self) -> tuple[Draws, dict[str, Floats]]:
        user, seed = self._user, self._screening.shared.seed
        plan = ChainPlan(
            EFFORTS[self.level][0], NUTS_TUNE, CHAINS, seed, cores=1, progressbar=False
        )
        values, statistics = user.sample(start_of(self._screening, self.model.unnamed), plan)
        draws = as_draws(user.mixtures(values), statistics, user.data, self.model)
        return draws._replace(n_chains=CHAINS), values

    def _bridge(self, draws: Draws, values: dict[str, Floats], rng: np.random.Generator) -> Attempt:
        user, points, (length, cells) = self._user, draws.points, EFFORTS[self.level]
        user.check_posterior(values)
        training = np.tile(np.arange(length) < length // 2, CHAINS)
        fitted = {name: array[training] for name, array in values.items()}
        target = UserTarget(
            self._plain, user, HyperProposal(user, points.take(training), fitted), rng
        )
        by_chain = target.log_likelihood_at(points, values).reshape(CHAINS, length)
        floor = self._plain.floor
        attempt = bridge_attempt(target, floor, points, by_chain, cells, 1, rng, by_chain.size)
        sample = attempt.sample
        if attempt.separations is not None and sample is not None:
            drawn = attempt.separations._replace(prior=user.prior_separations())
            attempt = attempt._replace(separations=drawn)
            sample = sample.take(separations(sample) >= user.separation)
        return Attempt(conclude(attempt, draws, self.model, user.separation), sample=sample)


def bridge_built(
    screening: Screening,
    builds: Mapping[ModelSpec, Build],
    error: float,
    deadline: float,
    progressbar: bool,
) -> tuple[dict[ModelSpec, Estimate], dict[ModelSpec, Points | OwnParameters]]:
    """The estimate and draws of each of a caller's models, made on this machine.

    All are checked before any is run, unless there is a `deadline`, which checks could use up.
    It is kept to within one attempt, and the first model always has one.
    """
    models = list(builds)
    if viewed := [model for model in models if model.view.powers is not None]:
        raise ValueError(f"build gives no model of transformed columns. Leave out {viewed[0]}.")
    table, checked = screening.grid.data.table, {}

    def check(model: ModelSpec) -> BuiltEvidence:
        if model not in checked:
            X = pd.DataFrame(table.values.copy(), table.index, table.columns)
            built = builds[model](X if table.named else X.to_numpy(), *model.key[:2])
            checked[model] = interruptibly(BuiltEvidence, screening, built, model, error)
        return checked[model]

    with Workers(None, 1, None, progressbar) as workers:

        def refine(each: BuiltEvidence) -> None:
            stage = f"Sampling {each.model}, model {models.index(each.model) + 1} of {len(models)}"
            workers.map(lambda shared, task: task.refine(), [each], stage)

        for done, model in enumerate(models if deadline == np.inf else ()):
            workers.report("Checking the priors", done, len(models))
            check(model)
        for model in models:
            if model == models[0] or monotonic() < deadline:
                refine(check(model))
        while pending := [
            each
            for each in checked.values()
            if each.needs_more() and monotonic() + each.seconds < deadline
        ]:
            refine(min(pending, key=lambda each: each.level))
    estimates = dict.fromkeys(models, NOT_REACHED)
    for model, each in checked.items():
        estimate = each.constant.divide(each.attempt.estimate)
        if each.needs_more():
            estimate = estimate._replace(note=f"{estimate.note} {CUT_SHORT}")
        estimates[model] = estimate
    return estimates, {m: each.sample for m, each in checked.items() if each.sample is not None}
