"""Which models of a grid can be fitted, and whether they fit in memory."""

from collections.abc import Sequence

from bmaclust.data.dataset import Dataset
from bmaclust.mixture import floors
from bmaclust.mixture.kernels.records import state_size
from bmaclust.mixture.options import Options
from bmaclust.mixture.structures import Model
from bmaclust.support.limits import MAX_COMPONENTS, require_memory, require_within
from bmaclust.support.workers import count_threads

# With fewer columns whole matrices cost little, and they show where best to split a component.
LEAST_COMPACT_COLUMNS = 32


def why_skipped(model: Model, data: Dataset, n_distinct: int, options: Options) -> str:
    """The reason not to fit a model to data with this many distinct rows, or nothing."""
    count = model.count_parameters(data.n_columns)
    if options.max_parameters is not None and count > options.max_parameters:
        return f"It has {count} parameters, more than max_parameters={options.max_parameters}."
    needed = model.n_components
    if options.prior is None:
        needed = floors.rows_needed_in_all(model, data.n_columns)
    if needed > n_distinct:
        return f"It needs at least {needed} distinct rows, and the data has {n_distinct}."
    return ""


def can_be_compact(models: Sequence[Model], n_columns: int, options: Options) -> bool:
    """Whether the search needs no p × p matrix, as on data with more columns than rows."""
    diagonal = all(model.letters.orientation == "I" for model in models)
    return diagonal and options.prior is None and n_columns >= LEAST_COMPACT_COLUMNS


def check_size(data: Dataset, models: Sequence[Model], options: Options) -> None:
    """Refuse a grid that is past the limits, before any work is done."""
    models = [model for model in models if not why_skipped(model, data, data.n_rows, options)]
    n, p = data.n_rows, data.n_columns
    compact = can_be_compact(models, p, options)
    most = max((model.n_components for model in models), default=1)
    # Six copies of the rows and a few n × G matrices; three optima of each model, whole and flat;
    # and for each thread, the states of one race.
    sizes = [state_size(model.n_components, p, compact) for model in models]
    floats = n * (6 * p + 4 * most) + 5 * sum(sizes)
    starts = 3 * options.n_starts + 2 * most + 12
    floats += count_threads(options.n_jobs) * starts * max(sizes, default=0)
    remedy = "Use fewer components, structures, columns or starts."
    require_within(most, MAX_COMPONENTS, "components", 8 * floats, remedy)
    require_memory(8 * floats, f"Fitting {len(models)} models to {n:,} × {p:,} values", remedy)
