"""The models behind a result, as mixtures that can be evaluated."""

import numpy as np

from bmaclust.data.views import PLAIN, Scale, View
from bmaclust.model.ensemble import Mixture
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.result.groups import read_predictor
from bmaclust.result.inference_data import Result


def n_draws(result: Result) -> int:
    """How many posterior draws the average is of; 0 if it is of fits."""
    return int(result.attrs.get("draws", 0))


def used_mixtures(result: Result) -> list[tuple[ModelSpec, Mixture]]:
    """The fit of each model used, heaviest first; none if only memberships were averaged."""
    models, predictor = result.groups["models"], result.groups.get("predictor")
    if predictor is None:
        return []
    members = read_predictor(result.groups.get("fits", predictor)).members
    if "fits" not in result.groups and (n_draws(result) or result.attrs["method"] == "parameters"):
        # Format 1 has the fits only in the user's units, which is enough for its one view.
        scale = Scale(predictor["center"].values, predictor["spread"].values)
        view, maps = View(PLAIN, len(scale.center), scale), models["merge_map"].values
        whole = np.eye(models.sizes["cluster"])[maps]
        alignments = models["alignment"].values if "alignment" in models else whole
        arrays = [models[name].values for name in Parameters._fields]
        members = [
            Mixture(view, Parameters(*(a[k, real] for a in arrays)).to_working(scale), shares[real])
            for k, (real, shares) in enumerate(zip(maps >= 0, alignments, strict=True))
        ]
    structures = models["structure"].sel(model=models["used_model"]).values
    return [
        (ModelSpec(str(structure), len(member.alignment), member.view, member.noise), member)
        for structure, member in zip(structures, members, strict=True)
    ]
