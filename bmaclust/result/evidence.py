"""The evidence of some models, as users see it."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.custom.components import OwnDraws
from bmaclust.data.dataset import Dataset
from bmaclust.em.results import SHOWN_MODELS, model_keys
from bmaclust.families.gaussian.parameters import as_points
from bmaclust.model.draws import Draws
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Points
from bmaclust.model.prior import resolve_prior
from bmaclust.model.spec import ModelSpec, read_model
from bmaclust.model.target import centre_data
from bmaclust.posterior.pymc.variables import signature_of
from bmaclust.posterior.sampling import relabel_and_score
from bmaclust.posterior.separation import separations
from bmaclust.result.inference_data import Result, describe, wrap
from bmaclust.result.posterior import posterior_result
from bmaclust.support.alerts import holding_warnings, listing
from bmaclust.support.display import Block, Displayable, with_error, with_limits
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.contention import Contention, weight_limits
from bmaclust.weighting.estimates import Diagnostics
from bmaclust.weighting.results import GridEvidence, describe_scale
from bmaclust.weighting.scores import TITLES

# The draws of an estimate are in the order of its chains, and are shown as this many.
SHOWN_CHAINS = 4


class Evidence(Displayable):
    """Log marginal likelihoods of models, as returned by `evidence`.

    Pass it to `average` as ``weights``.

    Attributes
    ----------
    method : str
    prior : Prior or None
        None if ``build`` was one function. If it named several, the prior of the grid's models.
    log_jacobian : float
        Every log evidence is a density of the data on the working scale, which is standardised by
        default. Add this constant for one in the data's own units, which ``az.loo`` uses. It is the
        same for all models, so it changes no probability.
    """

    def __init__(self, record: GridEvidence) -> None:
        self._record, self.method = record, record.method
        self.prior = record.prior if record.uses_prior else None
        self.log_jacobian = record.data.cases.log_jacobian(record.data.view)

    @property
    def table(self) -> pd.DataFrame:
        """One row for each model: those that take weight first, by their probability.

        - ``structure`` and ``n_components``. ``build``, if some were named, is empty for the grid's
          models.
        - ``log_evidence``, on the working scale, and ``mcse``, its Monte Carlo standard error,
          which is NaN where nothing was sampled.
        - ``lower`` and ``upper``, an interval for it. That is three errors each way, and reaches
          further where the bridge is weak or a mode may have been missed. It does not cover the
          bias of BIC, WBIC or Laplace's method.
        - ``probability``, the model's posterior probability under equal prior ones, with the 95%
          limits ``probability_lower`` and ``probability_upper`` that those intervals give it.
        - ``status``, which ``reason`` explains. It is ``"ok"``; or ``"screened"``, if a cheap
          estimate put the model too far behind to take weight; or ``"unreliable"``, if the estimate
          failed a check, and so by default takes weight at ``lower``.

        With ``method="bic"``, status and reason are those of `Fits.table`.
        """
        record, ranked = self._record, self._record.ranked()
        scores = record.scores(record.policy).by_model
        models, weights, draws = record.probabilities(record.policy, Contention())
        limits = dict(
            zip(models, np.vstack([weights, weight_limits(draws, weights)]).T, strict=True)
        )
        rows = []
        for model in ranked:
            score, (probability, least, most) = scores[model], limits.get(model, (0.0, 0.0, 0.0))
            rows.append(
                {"log_evidence": score.log_value, "mcse": score.mcse, "probability": probability}
                | {"status": score.status, "reason": score.reason}
                | {"lower": score.facts["lower"], "upper": score.facts["upper"]}
                | {"probability_lower": least, "probability_upper": most}
            )
        return pd.DataFrame(model_keys(ranked)).join(pd.DataFrame(rows))

    @property
    def diagnostics(self) -> pd.DataFrame:
        """One row for each model that was bridged, in the order of `table`.

        - ``r_hat`` and ``ess``: split R-hat and the effective sample size of the log-likelihood,
          which no relabelling changes, over the bridged draws in the heaviest mode.
        - ``overlap``: the number of draws that could as well have come from the proposal. A bridge
          needs 12. After annealing it counts particles.
        - ``n_modes``: the modes that hold over 1% of the mass, and between which no chain moved.
        - ``n_draws``: the draws of all chains, half of which fit the proposals.
        """
        found = {
            m: own for m in self._record.ranked() if (own := self._record.estimates[m].diagnostics)
        }
        table = pd.DataFrame(list(found.values()), columns=list(Diagnostics._fields))
        return pd.DataFrame(model_keys(found)).join(table)

    def draws(self, key: Any) -> Any:
        """The posterior draws behind one model's estimate.

        Parameters
        ----------
        key : tuple or str
            The model, such as ``("VEV", 3)``.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            As from `sample`. It holds up to 1,000 of the draws, taken from each mode by its mass.
            Where there are several modes, the chains therefore differ. Of a model that was screened
            out it holds 32.
        """
        record, models = self._record, list(self._record.estimates)
        model = read_model(key, models, {model.build for model in models if model.build})
        if model.view.powers is not None:
            raise ValueError(
                f"{model} is a mixture of transformed columns, so its draws have no means in your "
                f"units. Use bc.average(fits, {{{model.key}: 1}}, draws=1000)."
            )
        points = (record.samples or {}).get(model, record.draws.get(model))
        if isinstance(points, OwnDraws):
            if points.fit.law:
                raise ValueError(f"{model} has components of your own. Use bc.sample(fit, build=).")
            points = as_points(model, points.draws, centre_data(record.data).centre)
        if not isinstance(points, Points):
            raise ValueError(
                f"This evidence holds no draws of {model}. Only a bridge keeps any. Ask for the "
                "model by name: "
                f"bc.evidence(fits, models=[{model.key}])."
            )
        return wrap(interruptibly(_posterior, record, model, points))

    def _blocks(self) -> list[Block]:
        record, table = self._record, self.table.head(SHOWN_MODELS + 3)
        leaders = pd.DataFrame({"model": list(map(str, record.ranked()[: len(table)]))})
        leaders["log evidence"] = list(map(with_error, table["log_evidence"], table["mcse"]))
        leaders["probability"] = [f"{value:.3f}" for value in table["probability"]]
        leaders["status"] = table["status"]
        counts = Counter(status for status, _ in record.statuses.values())
        statuses = listing(f"{count} {status}" for status, count in counts.most_common())
        remarks = [f"Status: {statuses}. Every model is in .table."]
        if ((table["status"] == "unreliable") & (table["probability"] > 0)).any():
            leaders["interval"] = list(map(with_limits, table["lower"], table["upper"]))
            remarks += ["An unreliable estimate takes weight at the lower end of its interval."] * (
                record.policy == "bound"
            )
        if unresolved := record.unresolved(record.policy, Contention()):
            remarks.append(f"No reliable estimate of {listing(unresolved)}, which might matter.")
        return [TITLES[self.method], leaders, *remarks, describe_scale(self.log_jacobian)]


def _posterior(record: GridEvidence, model: ModelSpec, points: Points) -> Result:
    """The draws as a result, with no warning: `Evidence.diagnostics` checks the whole chains."""
    data = Dataset(record.data.table, model.view, record.data.standardized, record.data.working)
    prior, centred = resolve_prior(record.prior, data), centre_data(data)
    if prior.separation:
        points = points.take(separations(points) >= prior.separation)
    if points.size < 4 * SHOWN_CHAINS:
        raise ValueError(f"Only {points.size} draws of {model} were kept. Use bc.sample for more.")
    points = points.take(slice(points.size // SHOWN_CHAINS * SHOWN_CHAINS))
    target = family_of(model).target(centred, model, prior, None)
    pivot = points.to_parameters(centred.centre).take(int(target.log_likelihood(points).argmax()))
    sampled = relabel_and_score(target, Draws(points, SHOWN_CHAINS, {}), pivot, True)
    settings = {
        "sampler": record.method,
        "standardize": data.standardized,
        "n_factors": model.n_factors,
    }
    settings |= {"structure": model.structure, "n_components": model.n_components}
    is_built = model in (record.samples or {})
    attrs = describe(
        "posterior", settings | {"prior": "build"} if is_built else settings, record.prior
    )
    signature = np.zeros(0) if is_built else signature_of(model, prior)
    with holding_warnings([]):
        return posterior_result(sampled, data, model, signature, attrs, None)


def grid_evidence(evidence: Evidence) -> GridEvidence:
    """The record behind an `Evidence`."""
    return evidence._record
