"""The attributes that say what a result is and how it was made."""

import json
import platform
from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from typing import Any

from bmaclust.mixture.prior import Prior
from bmaclust.report.arviz_lines import Result, unwrap
from bmaclust.report.labels import decode_labels
from bmaclust.support.version import __version__

# Raise this when a saved result changes meaning, and migrate the older ones in `read_result`.
FORMAT_VERSION = 1

RECORDED_PACKAGES = ("numpy", "scipy", "numba", "xarray", "arviz", "pymc")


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


def read_result(idata: Any, kind: str | None = None, source: str = "This") -> Result:
    """Check that `idata` is a result of ours, of this `kind`, in a format that we can read."""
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
    if kind is not None and attrs["kind"] != kind:
        raise ValueError(
            "This holds the posterior of one model, not a clustering. Use ArviZ on it "
            "(az.summary), or pass a result of bc.cluster or bc.average."
        )
    return Result({name: decode_labels(group) for name, group in groups.items()}, attrs)
