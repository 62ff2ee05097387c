"""The evidence of the models that a caller's `build` returns.

Each model is checked, drawn from and bridged. Its draws are reweighted Gibbs draws if the weights
are good, and otherwise come from NUTS, as they always do for components of the caller's own. Effort
is raised until the error is the one asked for. If the caller gives a trace, its draws are bridged.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bmaclust.custom.components import OwnDraws
from bmaclust.custom.normalisation import check_component, prior_constant
from bmaclust.custom.supplied_draws import find_imbalance
from bmaclust.custom.traces import Trace
from bmaclust.custom.user_prior import HyperProposal, UserPosterior, reweighted_draws
from bmaclust.data.table import Table
from bmaclust.em.results import FittedGrid
from bmaclust.model.definition import Values
from bmaclust.model.draws import ChainPlan, Draws
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Points
from bmaclust.model.prior import Prior
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import Target
from bmaclust.posterior.separation import separations
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import Workers, interruptibly
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.levels import BRIDGE_STREAM
from bmaclust.weighting.bridge.nuts import CHAINS, conclude, start_of
from bmaclust.weighting.bridge.sampling import LEAST_DRAWS, BridgePlan, bridge_attempt
from bmaclust.weighting.effort import EachError, Ladder
from bmaclust.weighting.estimates import Attempt
from bmaclust.weighting.jobs import Job, distinct_optima, start_chains
from bmaclust.weighting.methods import SamplingOptions, note_missed, open_runner
from bmaclust.weighting.results import GridEvidence
from bmaclust.weighting.runner import Limits, Runner, refine

Build: TypeAlias = Callable[[Any, str, int], Any]

# The draws a chain and the cells at each level of effort. A draw by NUTS costs far more than one by
# Gibbs, so NUTS starts at level 0.
EFFORTS = ((500, 1), (1000, 1), (2000, 1), (8000, 5))
FIRST_BY_GIBBS = 2
LADDER = Ladder(len(EFFORTS), lambda _, level: EFFORTS[level][0], slack=1.0)

# Chains start at the fit, in whitened coordinates, so NUTS needs few steps to find its scales.
NUTS_TUNE = 200

# About this many single draws compete with the chains' means to be the fit of own components.
TRIED_DRAWS = 200


def call_build(build: Build, table: Table, model: ModelSpec) -> Any:
    """The PyMC model that a caller's function gives for a copy of the table."""
    X = pd.DataFrame(table.values.copy(), table.index, table.columns)
    return build(X if table.named else X.to_numpy(), model.structure, model.n_components)


class BuiltEvidence:
    """One of a caller's models, which has passed its checks, and the latest attempt on it."""

    def __init__(self, runner: Runner, built: Any, model: ModelSpec, trace: Trace | None) -> None:
        from bmaclust.custom.checked_model import CheckedModel

        self._runner, self.model, shared = runner, model, runner.shared
        self._plain, self._trace = shared.views[model.view], trace
        self._user = CheckedModel(built, runner.grid.data, model, self._plain.prior, shared.seed)
        self.constant = prior_constant(self._user, np.random.default_rng(shared.seed))
        self.sample: OwnDraws | None = None
        self._by_gibbs = self._user.component is None and trace is None
        self.level = FIRST_BY_GIBBS if self._by_gibbs else 0

    def refine(self) -> Attempt:
        """Make the next attempt. Its estimate is final if no further draws can be made."""
        default, rng = Job(self.model, (), self.level).begin(self._runner.shared, BRIDGE_STREAM)
        draws, values = (
            self._given(self._trace, default) if self._trace else self._draw(default, rng)
        )
        attempt, self.sample = self._bridge(draws, values, rng), None
        estimate, kept = self.constant.divide(attempt.estimate), attempt.sample
        if kept is not None and kept.size:
            self.sample = self._keep(draws, values, kept, rng)
        elif self._user.component is not None:  # No mixture could stand for it in an average.
            doubt = estimate.doubt or "No draw was kept."
            estimate = estimate._replace(value=np.nan, lower_bound=-np.inf, doubt=doubt)
        self.level += 1
        is_last = self._trace is not None or self.level == len(EFFORTS)
        return Attempt(estimate._replace(final=estimate.final or is_last))

    def _given(self, trace: Trace, default: Target) -> tuple[Draws, Values]:
        """The caller's draws, once they are known to follow this model's posterior."""
        user, values = self._user, trace.of_model(self._user)
        trace.require_length(LEAST_DRAWS)

        def log_density(values: Values) -> Floats:
            points = user.points(values, default.data.centre)
            total = user.log_prior(values) + user.log_likelihood_at(default, points, values)
            is_allowed = not user.separation or separations(points) >= user.separation
            return np.where(np.isfinite(total) & is_allowed, total, -np.inf)

        if not np.isfinite(log_density(values)).all():
            raise trace.refusal("include mixtures that have no density")
        if names := find_imbalance(log_density, values, trace.n_chains):
            fault = "are not from this posterior, or have not converged to it"
            raise trace.refusal(f"{fault}: {listing(map(repr, names))} are off")
        return trace.draws(user.points(values, default.data.centre)), values

    def _draw(self, default: Target, rng: np.random.Generator) -> tuple[Draws, Values]:
        """Reweighted Gibbs draws while their weights are good, and otherwise draws by NUTS."""
        user, runner, unnamed = self._user, self._runner, self.model.unnamed
        if self._by_gibbs:
            starts = start_chains(default, distinct_optima(runner.grid, unnamed), CHAINS, rng)
            if drawn := reweighted_draws(user, default, starts, EFFORTS[self.level][0], rng):
                return Draws(drawn[0], CHAINS, {}), drawn[1]
            self._by_gibbs, self.level = False, 0
        plan = ChainPlan(EFFORTS[self.level][0], NUTS_TUNE, CHAINS, runner.shared.seed, 1, False)
        values, statistics = user.sample(start_of(runner, unnamed), plan)
        points = user.points(values, default.data.centre)
        return Draws(points, CHAINS, statistics), values

    def _keep(
        self, draws: Draws, values: Values, kept: Points, rng: np.random.Generator
    ) -> OwnDraws:
        """The draws that the bridge `kept`, with their hyperparameters, and a fit.

        Own components have a chain's posterior mean as their fit. If labels switch, such a mean
        fits worse than a single draw does, so the likeliest of both kinds is taken.
        """
        # The bridge has relabelled its draws, so each is found by its largest mean.
        user, order = self._user, np.argsort(marks := draws.points.means.max(axis=(1, 2)))
        rows = order[np.searchsorted(marks[order], kept.means.max(axis=(1, 2)))]
        drawn = user.own_mixtures({name: array[rows] for name, array in values.items()})
        if user.component is None:
            return OwnDraws(drawn.take(0), drawn)
        chains, step = rows * draws.n_chains // len(marks), 1 + len(rows) // TRIED_DRAWS
        by_chain = [chains == chain for chain in np.unique(chains)]
        candidates = drawn.map(lambda a: np.array([*(a[c].mean(0) for c in by_chain), *a[::step]]))
        sample = OwnDraws(candidates.take(int(user.log_likelihood(candidates).argmax())), drawn)
        check_component(user, sample, rng)
        return sample

    def _bridge(self, draws: Draws, values: Values, rng: np.random.Generator) -> Attempt:
        user, points, cells = self._user, draws.points, EFFORTS[self.level][1]
        length, least = points.size // draws.n_chains, user.separation if self._trace else 0.0
        user.check_posterior(values)
        training = np.tile(np.arange(length) < length // 2, draws.n_chains)
        fitted = {name: array[training] for name, array in values.items()}
        proposal = HyperProposal(user, points.take(training), fitted)
        prior = self._plain.prior._replace(separation=user.separation)
        target = family_of(self.model).target(self._plain.data, self.model, prior, None)
        posterior = UserPosterior(target, user, proposal, least, rng)
        density = Density(target, self._plain.floor, posterior.log_factor)
        by_chain = posterior.log_factor_at(points, values).reshape(-1, length)
        plan = BridgePlan(cells, kept=by_chain.size)
        attempt = bridge_attempt(density, points, by_chain, plan, rng)[0]
        sample = attempt.sample
        if attempt.separations is not None and sample is not None:
            drawn = attempt.separations._replace(prior=user.prior_separations())
            attempt = attempt._replace(separations=drawn)
            sample = sample.take(separations(sample) >= user.separation)
        return Attempt(conclude(attempt, draws, self.model, user.separation), sample=sample)


class BuiltModels:
    """The attempts on a caller's models, which are made one at a time on this machine."""

    def __init__(
        self,
        runner: Runner,
        builds: Mapping[ModelSpec, Build],
        traces: Mapping[ModelSpec, Trace],
        workers: Workers,
    ) -> None:
        self._runner, self._builds, self._traces, self._workers = runner, builds, traces, workers
        self.checked: dict[ModelSpec, BuiltEvidence] = {}

    def check(self, model: ModelSpec) -> BuiltEvidence:
        """Build and check a model, unless that has been done."""
        if model not in self.checked:
            built = call_build(self._builds[model], self._runner.grid.data.table, model)
            trace = self._traces.get(model)
            self.checked[model] = interruptibly(BuiltEvidence, self._runner, built, model, trace)
        return self.checked[model]

    def attempt(
        self, method: str, levels: Mapping[ModelSpec, int], stage: str
    ) -> dict[ModelSpec, Attempt]:
        """Make the next attempt on each of these models."""
        models, made = list(self._builds), {}
        for model in levels:
            stage = f"Sampling {model}, model {models.index(model) + 1} of {len(models)}"
            checked = self.check(model)
            (made[model],) = self._workers.map(lambda _, own: own.refine(), [checked], stage)
        return made

    def is_known(self, method: str, model: ModelSpec, level: int) -> bool:
        """No attempt is remembered, since a caller's function may change."""
        return False


def estimate_built(
    grid: FittedGrid,
    builds: Mapping[ModelSpec, Build],
    traces: Mapping[ModelSpec, Trace],
    sampling: SamplingOptions,
    policy: str,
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
        built = BuiltModels(runner, builds, traces, workers)
        limits = Limits(deadline=sampling.deadline)
        for done, model in enumerate(models if sampling.deadline == np.inf else ()):
            workers.report("Checking the priors", done, len(models))
            built.check(model)
        known = refine(built, "bridge", LADDER, models, EachError(error), limits, {models[0]: 0})
    known = note_missed(known, dict.fromkeys(models, error), sampling)
    samples = {m: own.sample for m, own in built.checked.items() if own.sample is not None}
    return replace(GridEvidence.of("bridge", grid.data, Prior(), known, policy), samples=samples)
