"""The options of an average, and the defaults that depend on its weights."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bmaclust.averaging.alignment import MATCHES
from bmaclust.averaging.window import Consensus, check_occam, check_reference
from bmaclust.support.alerts import listing
from bmaclust.support.arguments import (
    DefaultFloat,
    DefaultInteger,
    DefaultText,
    check_choice,
    check_count,
    check_positive,
    warn_unused,
    was_given,
)
from bmaclust.weighting.results import POLICIES
from bmaclust.weighting.scores import FROM_FITS, PREDICTIVE_METHODS, SAMPLED_METHODS, WEIGHTS

# Without a window, a consensus leaves out only what has less than this share of the largest weight.
NEGLIGIBLE_WEIGHT = 1e-12
NO_WINDOW = DefaultFloat(1 / NEGLIGIBLE_WEIGHT)

# A caller who passes either of these asks for the paper's window, whatever the weights are.
OCCAM, BEST = DefaultInteger(20), DefaultText("best")
OVERLAP, EFFORT = DefaultText("overlap"), DefaultInteger(1)


class AverageOptions(NamedTuple):
    """The arguments of `average` that say how to average."""

    method: str = "memberships"
    reference: Any = BEST
    occam: Any = OCCAM
    match: str = OVERLAP
    model_prior: Any = None
    draws: int = 0
    log_likelihood: bool = False
    posterior_predictive: bool = False
    unreliable: str | None = None
    effort: float = EFFORT
    target_mcse: float | None = None

    @property
    def screened_to(self) -> float:
        """The window that screening must keep in view, even if the average has none."""
        return float(self.occam if was_given(self.occam) else OCCAM)

    @property
    def of_draws(self) -> bool:
        """Whether the reference is the posterior partition."""
        return isinstance(self.reference, Consensus) and self.reference.of_draws

    def settings(self) -> dict[str, Any]:
        """The options that a result records."""
        reference = self.reference if isinstance(self.reference, int) else str(self.reference)
        match = None if isinstance(self.reference, Consensus) else str(self.match)
        others = {"method": self.method, "occam": float(self.occam), "draws": self.draws}
        return {"reference": reference, "match": match} | others

    def with_posterior(self) -> "AverageOptions":
        """The same checked options, but with the posterior partition as the reference."""
        window = self.occam if was_given(self.occam) else NO_WINDOW
        return self._replace(reference=Consensus(of_draws=True), occam=window)

    def checked(self, weights: Any = "bic") -> "AverageOptions":
        """The same options, checked and with their defaults filled in.

        Predictive and tempered weights are a mixture, so by default they are used whole, as any
        weights are by a consensus.
        """
        check_choice("method", self.method, ("memberships", "parameters"))
        check_choice("match", self.match, MATCHES)
        if self.unreliable is not None:
            check_choice("unreliable", self.unreliable, POLICIES)
        check_positive("effort", self.effort)
        if self.target_mcse is not None:
            check_positive("target_mcse", self.target_mcse)
        by_parameters = self.method == "parameters"
        if check_count("draws", self.draws, least=0) and by_parameters:
            raise ValueError(
                "A parameter average is one mixture, and has no posterior. "
                'Use method="memberships" with draws.'
            )
        for name in ("log_likelihood", "posterior_predictive"):
            if not isinstance(wanted := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {wanted!r}.")
            if wanted and not self.draws:
                raise ValueError(f"{name} has an entry for each draw. Ask for some: draws=1000.")
        named = check_choice("weights", weights, WEIGHTS) if isinstance(weights, str) else None
        reference, occam = check_reference(self.reference), check_occam(self.occam)
        asked = was_given(self.reference) or was_given(self.occam)
        if named in PREDICTIVE_METHODS and not asked and not by_parameters:
            reference = Consensus()
        if isinstance(reference, Consensus) and by_parameters:
            raise ValueError(
                "A consensus has no components whose parameters could be averaged. "
                'Use method="memberships", or a model as the reference.'
            )
        whole = isinstance(reference, Consensus) or named in (*PREDICTIVE_METHODS, "tempered")
        window = occam if was_given(self.occam) else NO_WINDOW if whole else OCCAM
        return self._replace(reference=reference, occam=window)


def warn_of_unused(runs: Sequence[tuple[Any, AverageOptions]], prior: Any = None) -> None:
    """Warn of the options that none of these averages, each with its weights, has a use for."""
    options = runs[0][1]
    methods = {w if isinstance(w, str) else getattr(w, "method", "supplied") for w, _ in runs}
    if methods <= {*FROM_FITS, "supplied"}:
        what = f"{listing(sorted(methods))} weights"
        warn_unused(f"{what} rest on no estimate that could fail", unreliable=options.unreliable)
        reason = f'{what} need no prior, which serves weights="bridge", draws= and method="map"'
        warn_unused(reason, prior=None if options.draws or options.of_draws else prior)
    if not any(isinstance(weights, str) and weights in SAMPLED_METHODS for weights, _ in runs):
        reason = "no evidence is sampled here"
        warn_unused(reason, effort=options.effort, target_mcse=options.target_mcse)
    if all(isinstance(own.reference, Consensus) for _, own in runs):
        warn_unused("a consensus shares out each component by its rows", match=options.match)
