"""Results as InferenceData, and the attributes that say what one is and how it was made.

This is the one place that knows both ArviZ 0.x (InferenceData) and ArviZ 1.x (xarray.DataTree).
Inside the package a result is a `Result`, so that nothing else needs to import ArviZ, which takes
seconds.
"""

import json
import platform
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bmaclust.model.prior import Prior
from bmaclust.result.indexes import decode_labels, simplify_labels
from bmaclust.support.alerts import Finding, Kind
from bmaclust.support.arrays import Floats
from bmaclust.support.version import __version__

# Raise this when a saved result changes meaning, and migrate the older ones in saved/.
FORMAT_VERSION = 4

RECORDED_PACKAGES = ("numpy", "scipy", "numba", "xarray", "arviz", "pymc")


class Result(NamedTuple):
    """The groups of an InferenceData, and its attributes."""

    groups: dict[str, xr.Dataset]
    attrs: dict[str, Any]


@cache
def _is_old_line() -> bool:
    return version("arviz").startswith("0.")


@cache
def _arviz() -> Any:
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor once a day, which is no news of this analysis.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def wrap(result: Result) -> Any:
    """An `arviz.InferenceData` on ArviZ 0.x, and an `xarray.DataTree` on 1.x."""
    groups = {
        name: simplify_labels(group) if "draw" in group.dims else group
        for name, group in result.groups.items()
    }
    if _is_old_line():
        return _arviz().InferenceData(attrs=dict(result.attrs), **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=result.attrs), **groups})


def unwrap(idata: Any) -> Result:
    """The groups of either kind of container."""
    if isinstance(idata, Result):
        return idata
    if isinstance(idata, xr.DataTree):
        # A tree keeps an index that a group shares with its parent in the parent alone.
        groups = {node.relative_to(idata): node.to_dataset() for node in idata.descendants}
        return Result(groups, {str(key): value for key, value in idata.attrs.items()})
    if type(idata).__name__ == "InferenceData":
        return Result({name: idata[name] for name in idata.groups()}, dict(idata.attrs))
    raise TypeError(
        f"Expected an InferenceData or DataTree, such as bc.cluster and bc.average return, "
        f"not {type(idata).__name__}."
    )


def pareto_smoother() -> Callable[[Floats, float], tuple[Floats, Floats]]:
    """`pareto_smooth`, ready for worker threads.

    Importing ArviZ there, while numba compiles in another, could leave every later warning
    hidden: both swap the process's warning filters.
    """
    _arviz()
    return pareto_smooth


def pareto_smooth(log_likelihood: Floats, efficiency: float) -> tuple[Floats, Floats]:
    """ArviZ's PSIS log weights (n, S) for leaving out each row, and Pareto k (n,).

    `log_likelihood` has shape (n, S), and `efficiency` is the effective share of the S draws.
    """
    with np.errstate(all="ignore"):
        if _is_old_line():
            return _arviz().psislw(-log_likelihood, efficiency)  # type: ignore[no-any-return]
        rows = [_smooth_row(row, efficiency) for row in log_likelihood]
    log_weights, shapes = zip(*rows, strict=True)
    return np.array(log_weights), np.array(shapes)


def _smooth_row(log_likelihood: Floats, efficiency: float) -> tuple[Floats, float]:
    from arviz_stats.base import array_stats

    try:  # This line negates the log-likelihood itself.
        return array_stats.psislw(log_likelihood, r_eff=efficiency)  # type: ignore[no-any-return]
    except ValueError:  # It refuses a tail of repeated draws, to which ArviZ 0.x gives k = ∞.
        return -log_likelihood, np.inf


def convergence(quantities: dict[str, Floats]) -> tuple[dict[str, float], dict[str, float]]:
    """ArviZ's rank R-hat and bulk effective size of quantities (chain, draw).

    R-hat is NaN for a single chain.
    """
    arviz = _arviz()
    draws = xr.Dataset({name: (("chain", "draw"), values) for name, values in quantities.items()})
    sizes = arviz.ess(draws)
    r_hats = arviz.rhat(draws) if draws.sizes["chain"] > 1 else sizes * np.nan
    return (
        {name: float(r_hats[name]) for name in quantities},
        {name: float(sizes[name]) for name in quantities},
    )


@cache
def _versions() -> str:
    versions = {name: version(name) for name in RECORDED_PACKAGES}
    return json.dumps({"python": platform.python_version(), **versions})


def describe(kind: str, settings: Mapping[str, Any], prior: Prior | None) -> dict[str, Any]:
    """Attributes as netCDF holds them: numbers and text, with "none" for None."""
    attrs = {
        "inference_library": "bmaclust",
        "inference_library_version": __version__,
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "versions": _versions(),
        "prior": "none" if prior is None else json.dumps(asdict(prior)),
    }
    return attrs | {name: _plain(value) for name, value in settings.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, int):
        return int(value) if abs(value) < 2**63 else str(value)
    return "none" if value is None else value


def read_result(idata: Any, source: str = "This") -> Result:
    """Check that `idata` is a result of ours, in a format that we can read."""
    groups, attrs = unwrap(idata)
    # Some ArviZ operations drop the root's attributes, so the main group carries a copy.
    for main in ("clustering", "posterior"):
        if "format_version" not in attrs and main in groups:
            attrs = {**groups[main].attrs, **attrs}
    if attrs.get("inference_library") != "bmaclust" or "format_version" not in attrs:
        raise ValueError(
            f"{source} is not a bmaclust result. Use one from bc.cluster, bc.average or bc.sample; "
            "ArviZ reads and writes other InferenceData."
        )
    if attrs["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{source} is a result in format {attrs['format_version']}, newer than the format "
            f"{FORMAT_VERSION} that bmaclust {__version__} reads. Upgrade bmaclust."
        )
    return Result({name: decode_labels(group) for name, group in groups.items()}, attrs)


def n_draws(result: Result) -> int:
    """How many posterior draws an average is of; 0 if it is of fits."""
    return int(result.attrs.get("draws", 0))


def findings_of(result: Result) -> list[Finding]:
    """What was warned of while the result was made. Format 1 has not kept it."""
    recorded = json.loads(result.attrs.get("findings", "[]"))
    return [Finding(Kind(kind), text) for kind, text in recorded]
