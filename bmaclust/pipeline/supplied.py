"""The same steps for membership matrices that the caller supplies."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bmaclust.averaging.averages import average_memberships
from bmaclust.averaging.reference import align_models
from bmaclust.averaging.window import select
from bmaclust.checks.average import with_findings
from bmaclust.data.cases import Cases
from bmaclust.data.dataset import Dataset
from bmaclust.data.table import Table
from bmaclust.model.moments import weighted_moments
from bmaclust.pipeline.options import AverageOptions
from bmaclust.result.groups import average_result
from bmaclust.result.inference_data import Result, describe
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import Workers, interruptibly


class Supplied(NamedTuple):
    """A `Member` of an average that is known only by its memberships (n, G) of the table's rows."""

    matrix: Floats
    n_components: int
    proportions: Floats
    centres: Floats

    def memberships(self, cases: Cases) -> Floats:
        """The supplied memberships of these rows."""
        return self.matrix[cases.positions]

    def complete(self, cases: Cases, rng: np.random.Generator) -> Cases:
        """The rows as they are: no cell may be missing."""
        return cases


def average_supplied(
    matrices: dict[str, Floats],
    weights: Floats,
    source: Dataset | pd.Index,
    options: AverageOptions,
) -> Result:
    """Average matrices whose rows are those of a data set, or are only named by an index."""
    if options.of_draws:
        raise ValueError(
            'reference="posterior" needs draws of the models\' parameters, which membership '
            'matrices do not give. Use reference="consensus".'
        )
    data = source if isinstance(source, Dataset) else None
    if isinstance(source, Dataset):
        table = source.table
    else:
        no_cells, no_columns = np.empty((len(source), 0)), pd.RangeIndex(0)
        table = Table(no_cells, source, no_columns, False, source[:0], np.arange(0))
    working = table.values if data is None else data.working
    members = {
        k: Supplied(z, z.shape[1], z.mean(axis=0), weighted_moments(working, z).means)
        for k, z in enumerate(matrices.values())
    }
    sizes = np.array([member.n_components for member in members.values()])
    with np.errstate(divide="ignore"):
        selection = select(np.log(weights), sizes, options.reference, options.occam, False)
    aligned = interruptibly(
        align_models, members, selection, options.reference, options.match, table.cases
    )
    with Workers(None, n_jobs=1) as workers:
        average = average_memberships(aligned, np.log(aligned.ensemble.shares), None, workers)
    facts = pd.DataFrame({"n_components": sizes, "probability": selection.shares}, list(matrices))
    attrs = describe("average", {**options.settings(), "weights": "supplied"}, None)
    result = average_result(facts, aligned, average, None, None, table, attrs)
    return with_findings(result, data, [])
