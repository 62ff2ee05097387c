"""Where the floors that define a degenerate fit are set, and what is said when one is broken."""

from bmaclust.model.runs import COLLAPSED, SPURIOUS, TOO_FEW_ROWS
from bmaclust.model.spec import ModelSpec

# Half a row tells a component that holds one outlier from one that has emptied.
LEAST_MASS = 0.5


def explain_rejection(status: int, model: ModelSpec, min_variance: float) -> str:
    """Why no start of a model survived, given the commonest rejection."""
    needed = model.family.rows_needed(model)[0]
    causes = {
        COLLAPSED: f"a variance collapsed onto ties, or below {min_variance:g} of the data's",
        TOO_FEW_ROWS: f"a component held fewer than the {needed} distinct rows that it needs",
        SPURIOUS: "a component of very few rows was nearly flat, which is a spurious optimum",
    }
    if status == TOO_FEW_ROWS and needed == 1:
        return "Every start was degenerate: most often, a component emptied."
    return f"Every start was degenerate: most often, {causes[status]}."
