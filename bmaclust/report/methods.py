"""The methods of a report, from the settings that a result records. methods.txt has the wording."""

import json
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.analysis.model_weights import EXACT_METHODS, LEAST_TELLING_WEIGHT, by_components
from bmaclust.model.prior import VOLUME_SHARE, Prior
from bmaclust.model.spec import FAMILIES
from bmaclust.pipeline.options import NEGLIGIBLE_WEIGHT
from bmaclust.report.comparison import Comparison, named_results, subject_of
from bmaclust.result.clusters import clusters_of, row_counts
from bmaclust.result.groups import model_facts
from bmaclust.result.inference_data import Result, n_draws
from bmaclust.result.observed import observed_cases, table_group
from bmaclust.support.alerts import listing
from bmaclust.support.display import counted, with_error
from bmaclust.weighting.jobs import ON_THE_FLOOR

WEIGHTED_BY = {
    "bic": "BIC (Schwarz, 1978)",
    "bicc": "BIC (Schwarz, 1978) with a correction for few rows",
    "laplace": "marginal likelihoods from Laplace's approximation (Tierney and Kadane, 1986)",
    "bridge": "marginal likelihoods estimated by bridge sampling (Meng and Wong, 1996)",
    "smc": "marginal likelihoods estimated by sequential Monte Carlo (Chopin, 2002)",
    "wbic": "WBIC, an asymptotic approximation to the marginal likelihood (Watanabe, 2013)",
    "stacking": "stacking (Yao et al., 2018), which does not give model probabilities",
    "pseudo-bma": "pseudo-BMA (Yao et al., 2018), which does not give model probabilities",
    "tempered": "tempered likelihoods (Miller and Dunson, 2019), which are not model probabilities",
    "supplied": "numbers that the analyst supplied",
}
LEFT_OUT = {
    "screened": "that an upper bound on the marginal likelihood ruled out",
    "failed": "that could not be fitted",
    "skipped": "too large to be fitted",
    "unreliable": "without a reliable estimate",
}
HYPERPARAMETERS = {
    "concentration": "concentration of the proportions",
    "mean": "centre of the means",
    "mean_sd": "standard deviation of the means",
    "volume_shape": "shape of the volume",
    "volume_scale": "scale of the volume",
    "shape_sd": "scale of the log shape",
    "separation": "least distance between components",
    "level_concentration": "concentration of the levels",
}


def render(template: str, **values: Any) -> str:
    """Fill one of this folder's templates. Whatever enters HTML is escaped."""
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("bmaclust.report", ""),
        autoescape=jinja2.select_autoescape(),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters.update(counted=counted, listing=listing, span=_span, figures=_figures)
    return templates.get_template(template).render(values)


def describe_methods(result: Result, comparisons: Sequence[Comparison] = ()) -> str:
    """What was clustered, fitted, weighted and averaged, as the paragraphs of a paper."""
    facts, attrs, table = model_facts(result), result.attrs, table_group(result)
    cases, n_categorical = observed_cases(result), table.sizes.get("categorical", 0)
    variables = {
        "numeric variable" if n_categorical else "variable": cases.values.shape[1],
        "categorical variable": n_categorical,
    }
    status = facts.get("status", pd.Series(None, facts.index))
    left_out = status[facts["why_unused"] == status].value_counts()
    leading = facts[facts["grid_weight"] >= min(LEAST_TELLING_WEIGHT, facts["grid_weight"].max())]
    is_sampled = attrs["weights"] in EXACT_METHODS
    compared = [own for comparison in comparisons for own in named_results(comparison).values()]
    is_grid = "structure" in facts and "of_model" not in attrs
    prior = next(filter(None, map(_prior_of, [result, *compared])), None)
    text = render(
        "methods.txt",
        attrs=attrs,
        facts=facts,
        each=lambda column: sorted(set(facts.get(column, ()))),
        cases=cases,
        table=table,
        variables=listing(counted(count, kind) for kind, count in variables.items() if count),
        has_levels=n_categorical > 0,
        total_weight=row_counts(result).sum(),
        structures=listing(_structures(facts)) if is_grid else "",
        prior=prior,
        volume_share=VOLUME_SHARE,
        weighted_by=WEIGHTED_BY,
        left_out=[f"{n} {LEFT_OUT.get(why, f'marked {why!r}')}" for why, n in left_out.items()],
        on_the_floor=[m for m, why in leading.get("reason", {}).items() if ON_THE_FLOOR in why],
        leading=leading.sort_values("grid_weight", ascending=False) if is_sampled else None,
        by_size=by_components(result) if is_sampled else None,
        with_error=with_error,
        comparisons=[(_sides(own, prior or Prior()), own.by_components) for own in comparisons],
        has_window=attrs["occam"] < 1 / NEGLIGIBLE_WEIGHT,
        n_draws=n_draws(result),
        n_clusters=clusters_of(result).n_clusters,
    )
    return "\n\n".join(" ".join(part.split()) for part in text.split("¶") if part.strip())


def references_in(text: str) -> list[str]:
    """The works that a text cites. A line of references.txt is a citation, a colon and a work."""
    lines = (files("bmaclust.report") / "references.txt").read_text(encoding="utf-8").splitlines()
    return [work for citation, work in (line.split(": ", 1) for line in lines) if citation in text]


def _structures(facts: pd.DataFrame) -> Iterator[str]:
    """A phrase for each family. A model of one component stands for several structures."""
    mixtures = facts[facts["n_components"] >= min(facts["n_components"].max(), 2)]
    for family in dict.fromkeys(FAMILIES[name] for name in mixtures["structure"]):
        own = mixtures[mixtures["structure"].isin(family.structures)]
        names = [name for name in family.structures if name in set(own["structure"])]
        kind = "factor-analytic" if family.has_factors else "Gaussian"
        phrase = f"the {kind} covariance structure{'s' * (len(names) > 1)} {listing(names, 20)}"
        if len(names) == len(family.structures):
            phrase = f"all {len(names)} {kind} covariance structures"
        if family.has_factors:
            factors = _span(own["n_factors"], "factor")
            yield f"{phrase} with {factors} (McNicholas and Murphy, 2008)"
        else:
            yield f"{phrase} (Celeux and Govaert, 1995)"


def _prior_of(result: Result) -> Prior | None:
    recorded = result.attrs["prior"]
    return None if recorded in ("none", "build") else Prior(**json.loads(recorded))


def _sides(comparison: Comparison, described: Prior) -> str:
    """The weights that were compared, or the priors by how they differ from the `described` one."""
    results = named_results(comparison)
    if subject_of(comparison) != "prior":
        methods = [result.attrs["weights"] for result in results.values()]
        return "weights from " + "; and from ".join(WEIGHTED_BY[method] for method in methods)
    sides = []
    for name, result in results.items():
        prior = _prior_of(result) or described
        changes = [
            f"{words} {_figures(value)}"
            for field, words in HYPERPARAMETERS.items()
            if (value := getattr(prior, field)) != getattr(described, field)
        ]
        changes += [f"in {prior.units} units"] * (prior.units != described.units)
        sides.append(f"{name!r} ({', '.join(changes) or 'as described above'})")
    return f"the priors {listing(sides, len(sides))}"


def _figures(value: Any) -> str:
    """One number, or one for each variable in brackets."""
    if value is None:
        return "set by the data"
    text = ", ".join(f"{number:g}" for number in np.atleast_1d(value))
    return f"({text})" if np.ndim(value) else text


def _span(counts: Iterable[int], noun: str) -> str:
    """Write "1 to 9 components", or a list if some numbers are left out."""
    each = sorted(set(counts))
    is_run = len(each) > 2 and each[-1] - each[0] == len(each) - 1
    numbers = f"{each[0]} to {each[-1]}" if is_run else listing(each, len(each))
    return f"{numbers} {noun}{'s' * (each != [1])}"
