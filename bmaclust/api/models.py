"""One structure as a PyMC model."""

from typing import Any

from bmaclust.data.dataset import prepare
from bmaclust.mixture.fitted import Fit, check_fit
from bmaclust.mixture.prior import Prior, resolve_prior
from bmaclust.mixture.structures import distinct_model
from bmaclust.posterior.layout import free_values, unconstrain
from bmaclust.support.arrays import Floats
from bmaclust.support.limits import MAX_COMPONENTS, require_within


def build_model(
    X: Any,
    structure: str,
    n_components: int,
    *,
    prior: Prior | None = None,
    standardize: bool = True,
    missing: str = "raise",
) -> Any:
    """One structure as an ordinary PyMC model, with the labels summed out.

    ``weights``, ``means`` and ``covariances`` are there by name, in the user's units. The
    observed variable ``X`` is on the working scale, as are its log-likelihood and its predictive
    draws. The free variables are described in docs/pymc.md.

    Parameters
    ----------
    X : array_like, or pandas or Polars data, of shape (n, p) or (n,)
    structure : str
        An alias, such as "VVV" with one component, builds the model that it equals.
    n_components : int
    prior : Prior, optional
    standardize, missing
        As in `fit`.

    Returns
    -------
    pymc.Model
    """
    from bmaclust.posterior.model import define_model

    data = prepare(X, standardize, missing)
    model = distinct_model(structure, n_components, data.n_columns)
    n_bytes = 8 * data.n_rows * model.n_components * data.n_columns**2
    require_within(model.n_components, MAX_COMPONENTS, "components", n_bytes, "Use fewer.")
    return define_model(data, model, resolve_prior(prior, data))


def to_point(fit: Fit, *, transformed: bool = True) -> dict[str, Floats]:
    """A fit as a point of the model that `build_model` gives for it.

    Parameters
    ----------
    fit : Fit
    transformed : bool, default True
        Give the unconstrained value variables, which ``model.compile_logp()`` takes. With False,
        give the variables themselves, for ``initvals``. ``pm.find_MAP`` takes either.

    Returns
    -------
    dict of str to ndarray
    """
    point = free_values(check_fit(fit)._model, fit._parameters)
    return unconstrain(point) if transformed else point
