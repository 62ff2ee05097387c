"""What a file of fits, evidence or a comparison holds, as docs/result.md describes it.

Fits and evidence are saved as a few tables. Every name in a file is spelled out here, so classes
and fields may be renamed freely. A table is a list of rows, which `netcdf.pack_rows` stores.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.custom.components import OwnDraws, OwnParameters
from bmaclust.data.dataset import Dataset
from bmaclust.data.table import Table
from bmaclust.data.views import Box, Powers, Scale, View
from bmaclust.em.results import FittedGrid, Outcome
from bmaclust.families.factor.parameters import FactorParameters, FactorPoints
from bmaclust.families.gaussian.parameters import GaussianPoints
from bmaclust.families.mixed.parameters import MixedParameters, MixedPoints
from bmaclust.families.mixed.proportions import only_proportions
from bmaclust.families.shared.parameters import DiagonalParameters, GaussianParameters, NormalPoints
from bmaclust.model.draws import KeptDraws
from bmaclust.model.parameters import Parameters, Points
from bmaclust.model.prior import Prior
from bmaclust.model.runs import Cause
from bmaclust.model.spec import ModelSpec
from bmaclust.result.indexes import describe_type, tag, typed_index, untag
from bmaclust.result.inference_data import Result, describe, read_result
from bmaclust.result.observed import read_categories, write_categories
from bmaclust.result.saved.netcdf import Row, Tables, pack_rows, unpack_rows
from bmaclust.result.saved.old_formats import format_2_tables
from bmaclust.support.alerts import Finding, Kind
from bmaclust.support.arrays import read_only
from bmaclust.weighting.estimates import (
    ERRORS_TO_BOUND,
    Attempt,
    Diagnostics,
    Estimate,
    Separations,
)
from bmaclust.weighting.results import GridEvidence
from bmaclust.weighting.runner import REMEMBERED, Remembered


class Columns:
    """The columns that hold a record.

    A column is given as ``name_in_the_file="field"``, or by name alone while its field has it too.
    """

    def __init__(self, record: Callable[..., Any], /, *same: str, **renamed: str) -> None:
        self.record, self.fields = record, {name: name for name in same} | renamed

    def write(self, item: Any, prefix: str = "") -> Row:
        """The cells of a record. They are all empty if the record is None."""
        return {
            prefix + column: None if item is None else getattr(item, field)
            for column, field in self.fields.items()
        }

    def read(self, row: Row, prefix: str = "", **others: Any) -> Any:
        """The record in a row, given its `others` fields, or None if its cells are all empty."""
        cells = {field: row[prefix + column] for column, field in self.fields.items()}
        is_empty = all(cell is None for cell in cells.values())
        return None if is_empty else self.record(**cells, **others)


_ROWS = {"X": "values", "dropped_position": "dropped_positions", "known_class": "classes"}
TABLE = Columns(Table, "named", "sample_weight", "sampling_weight", **_ROWS)
LABELS = {"obs": "index", "feature": "columns", "dropped": "dropped_index", "class": "class_names"}
VIEW = Columns(View, "log_jacobian", transform="name")
BOX = Columns(Box, "limits", "axes", "axis_limits")
SCALE = Columns(Scale, "center", "spread")
POWERS = Columns(Powers, "positive", "origin", "unit", "exponent", "low", "high")
MODEL = Columns(ModelSpec, "structure", "n_components", "n_factors", "noise")
OUTCOME = Columns(Outcome, "status", "reason", "log_likelihood", "log_certainty")
# The last column of each kind of parameters is its own.
_SHARED = {"proportions": "weights", "means": "means"}
PARAMETERS: dict[type[Parameters], Columns] = {
    GaussianParameters: Columns(GaussianParameters, **_SHARED, covariances="covariances"),
    DiagonalParameters: Columns(DiagonalParameters, **_SHARED, variances="variances"),
    FactorParameters: Columns(
        FactorParameters, **_SHARED, loadings="loadings", uniquenesses="uniquenesses"
    ),
}
# The further column of parameters or points with a categorical block.
LEVELS = "level_probabilities"
_ERRORS = "mcse", "lower_bound", "upper_bound"
ESTIMATE = Columns(Estimate, *_ERRORS, "doubt", "note", "final", "multimodal", log_evidence="value")
DIAGNOSTICS = Columns(Diagnostics, "r_hat", "ess", "overlap", "n_modes", "n_draws")
_DIAGONAL = {**_SHARED, "volumes": "volumes", "log_shapes": "log_shapes"}
POINTS = Columns(GaussianPoints, **_DIAGONAL, orientations="orientations")
FACTOR_POINTS = Columns(FactorPoints, **_DIAGONAL, orientations="loadings")
NOT_BRIDGED = Diagnostics(np.nan, np.nan, np.nan, n_modes=0, n_draws=0)
# The fit of a caller's own model is stacked before its draws.
OWN = Columns(OwnParameters, **_SHARED, scales="covariances", further="further", variables="values")
SEPARATIONS = Columns(Separations, "posterior", "weights", "prior")


def write_fits(grid: FittedGrid) -> Result:
    """A grid, and the sampling that has been done on it, as groups of a file."""
    models, parameters, attempts = [], [], []
    for k, (model, outcome) in enumerate(grid.outcomes.items()):
        aliases = " ".join(grid.aliases.get(model, ()))
        models.append(_write_model(model) | OUTCOME.write(outcome) | {"aliases": aliases})
        models[-1]["causes"] = json.dumps({k.name: text for k, text in outcome.causes.items()})
        for rank, optimum in enumerate((outcome.parameters, *outcome.other_optima)):
            if optimum is not None:
                parameters.append({"model": k, "rank": rank} | _write_parameters(optimum))
    about: Row = {"settings": grid.settings, "prior": grid.prior, "findings": grid.findings}
    if (remembered := REMEMBERED.get(grid)) is not None:
        about |= {"attempts_prior": remembered.prior, "attempts_seed": remembered.seed}
        attempts = [
            _write_attempt(*key, made) | {"refined": remembered.refined.get(key[:2]) == key[2]}
            for key, made in remembered.attempts.items()
        ]
    tables = {"models": models, "parameters": parameters, "attempts": attempts}
    return _pack("fits", about, _write_data(grid.data, list(grid.views)) | tables)


def read_fits(stored: Result) -> FittedGrid:
    """Undo `write_fits`."""
    about, tables = _unpack(stored)
    data, seen = _read_data(tables)
    optima: list[dict[int, Parameters]] = [{} for _ in tables["models"]]
    for row in tables["parameters"]:
        optima[row["model"]][row["rank"]] = _read_parameters(row)
    outcomes, aliases = {}, {}
    for row, ranked in zip(tables["models"], optima, strict=True):
        model, fit, others = _read_model(row, seen), ranked.pop(0, None), tuple(ranked.values())
        causes = {Cause[k]: text for k, text in json.loads(row.pop("causes", "{}")).items()}
        outcomes[model] = OUTCOME.read(
            row, model=model, parameters=fit, other_optima=others, causes=causes
        )
        aliases[model] = tuple(row["aliases"].split())
    views, prior = {d.view: d for d in seen.values()}, about["prior"] and Prior(**about["prior"])
    findings = tuple(Finding(Kind(kind), message) for kind, message in about["findings"])
    grid = FittedGrid(outcomes, data, views, about["settings"], prior, aliases, findings)
    # Before format 4 a level meant other work, so those attempts cannot stand for today's.
    if "attempts_prior" in about and stored.attrs["format_version"] >= 4:
        made = dict(_read_attempt(row, seen) for row in tables["attempts"])
        rows = zip(made, tables["attempts"], strict=True)
        refined = {(method, model): level for (method, model, level), row in rows if row["refined"]}
        prior, seed = Prior(**about["attempts_prior"]), about["attempts_seed"]
        REMEMBERED[grid] = Remembered(prior, seed, made, refined)
    return grid


def write_evidence(evidence: GridEvidence) -> Result:
    """The evidence of some models, as groups of a file."""
    rows = [
        _write_model(model)
        | _write_estimate(estimate)
        | dict(zip(("status", "reason"), evidence.statuses[model], strict=True))
        | _write_sample((evidence.samples or {}).get(model))
        | _write_points(evidence.draws.get(model), "draws_")
        for model, estimate in evidence.estimates.items()
    ]
    about = {"method": evidence.method, "prior": evidence.prior, "unreliable": evidence.policy}
    about["built"] = evidence.samples is not None
    views = list(dict.fromkeys(model.view for model in evidence.estimates))
    return _pack("evidence", about, _write_data(evidence.data, views) | {"estimates": rows})


def read_evidence(stored: Result) -> GridEvidence:
    """Undo `write_evidence`."""
    about, tables = _unpack(stored)
    data, seen = _read_data(tables)
    rows = {_read_model(row, seen): row for row in tables["estimates"]}
    samples = {m: drawn for m, row in rows.items() if (drawn := _read_sample(row, m))}
    draws = {m: _read_points(row, "draws_", m) for m, row in rows.items() if "draws_means" in row}
    return GridEvidence(
        method=about["method"],
        data=data,
        prior=Prior(**about["prior"]),
        estimates={model: _read_estimate(row) for model, row in rows.items()},
        statuses={model: (row["status"], row["reason"]) for model, row in rows.items()},
        policy=about["unreliable"],
        samples=samples if about["built"] else None,
        draws={model: points for model, points in draws.items() if points},
    )


def write_comparison(
    results: Mapping[str, Result], subject: str, failed: Mapping[str, str]
) -> Result:
    """The results of a comparison, each as a group that holds its own groups."""
    groups = {}
    for k, result in enumerate(results.values()):
        groups[f"result_{k}"] = xr.Dataset(attrs=result.attrs)
        groups |= {f"result_{k}/{name}": group for name, group in result.groups.items()}
    about = {"names": json.dumps(list(results)), "subject": subject, "failed": json.dumps(failed)}
    return Result(groups, describe("comparison", about, None))


def read_comparison(stored: Result) -> tuple[dict[str, Result], str, dict[str, str]]:
    """Undo `write_comparison`."""
    results, groups = {}, stored.groups
    for k, name in enumerate(json.loads(stored.attrs["names"])):
        start = f"result_{k}/"
        own = {path.removeprefix(start): g for path, g in groups.items() if path.startswith(start)}
        results[name] = read_result(Result(own, groups[f"result_{k}"].attrs))
    return results, stored.attrs["subject"], json.loads(stored.attrs.get("failed", "{}"))


def _pack(kind: str, about: Row, tables: Tables) -> Result:
    # A prior is saved as the arguments of `Prior`, which are public and so keep their names.
    about = {key: asdict(item) if isinstance(item, Prior) else item for key, item in about.items()}
    groups = {name: pack_rows(rows) for name, rows in tables.items()}
    return Result(groups, describe(kind, {"about": json.dumps(about)}, None))


def _unpack(stored: Result) -> tuple[Row, Tables]:
    if stored.attrs["format_version"] == 2:
        return format_2_tables(stored)
    tables = {name: unpack_rows(group) for name, group in stored.groups.items()}
    return json.loads(stored.attrs["about"]), tables


def _write_data(data: Dataset, views: list[View]) -> Tables:
    """The table, and its views: first that of `data`, and then those of the models."""
    row = TABLE.write(data.table) | {"standardized": data.standardized}
    row |= {"codes": data.table.codes, "categories": write_categories(data.table.categories)}
    for name, field in LABELS.items():
        row[f"{name}_labels"], row[f"{name}_numbers"] = _write_index(getattr(data.table, field))
    return {"table": [row], "views": [_write_view(view) for view in (data.view, *views)]}


def _read_data(tables: Tables) -> tuple[Dataset, dict[str, Dataset]]:
    """The data, and the data in each of the models' views, by name."""
    (row,) = tables["table"]
    labels = {f: _read_index(row[f"{n}_labels"], row[f"{n}_numbers"]) for n, f in LABELS.items()}
    if labels["dropped_index"].empty:  # Some types are known only from their labels.
        labels["dropped_index"] = labels["index"][:0]
    categories = read_categories(row.get("categories"))
    cells: Row = {"categories": categories, "codes": row.get("codes")}
    table = TABLE.read({"sampling_weight": None} | row, **labels, **cells)
    for shared in (table.values, *table.given_weights.values(), table.classes, table.codes):
        if shared is not None:
            read_only(shared)
    data, *seen = (_read_view(view, table, row["standardized"]) for view in tables["views"])
    return data, {each.view.name: each for each in seen}


def _write_view(view: View) -> Row:
    parts = SCALE.write(view.scale) | POWERS.write(view.powers, "power_")
    return VIEW.write(view) | parts | BOX.write(view.box, "box_")


def _read_view(row: Row, table: Table, standardized: bool) -> Dataset:
    scale, powers, box = SCALE.read(row), POWERS.read(row, "power_"), BOX.read(row, "box_")
    columns: Row = {"n_columns": len(table.columns), "categories": table.categories}
    view = VIEW.read(row, scale=scale, powers=powers, box=box, **columns)
    data = Dataset(table, view, standardized, read_only(view.to_working(table.values)))
    return data.with_noise_box() if row.get("lacks_box") else data


def _write_model(model: ModelSpec) -> Row:
    return MODEL.write(model) | {"transform": model.view.name, "build": model.build}


def _read_model(row: Row, seen: Mapping[str, Dataset]) -> Any:
    data = seen[row["transform"]]
    return MODEL.read(row, view=data.view, n_known=data.n_known, build=row.get("build", ""))


def _write_parameters(parameters: Parameters) -> Row:
    if isinstance(parameters, MixedParameters):
        return _write_parameters(parameters.numeric) | {LEVELS: parameters.probabilities}
    return PARAMETERS[type(parameters)].write(parameters)


def _read_parameters(row: Row) -> Any:
    columns = next(c for c in PARAMETERS.values() if row.get([*c.fields][-1]) is not None)
    numeric = columns.read(row)
    return numeric if row.get(LEVELS) is None else MixedParameters(numeric, row[LEVELS])


def _write_points(points: KeptDraws | None, prefix: str) -> Row:
    if isinstance(points, MixedPoints):
        return _write_points(points.numeric, prefix) | {prefix + LEVELS: points.probabilities}
    if type(points) is NormalPoints:  # Latent classes are saved as Gaussians in no columns.
        points = GaussianPoints(**vars(points), orientations=np.zeros((points.size, 0, 0, 0)))
    return (FACTOR_POINTS if isinstance(points, FactorPoints) else POINTS).write(points, prefix)


def _write_sample(sample: KeptDraws | None) -> Row:
    if isinstance(sample, OwnDraws):
        stack = sample.fit.map(lambda one, many: np.concatenate([one[None], many]), sample.draws)
        texts = {"law": stack.law, "layout": stack.layout}
        return POINTS.write(None, "sample_") | OWN.write(stack, "own_") | texts
    return _write_points(sample, "sample_") | OWN.write(None, "own_") | {"law": "", "layout": ""}


def _read_sample(row: Row, model: ModelSpec) -> Any:
    if (means := row.get("own_means")) is not None:
        row = {"own_variables": np.zeros((len(means), 0)), "layout": "[]"} | row
        stack = OWN.read(row, "own_", law=row["law"], layout=row["layout"])
        return OwnDraws(stack.take(0), stack.take(slice(1, None)))
    return _read_points(row, "sample_", model)


def _read_points(row: Row, prefix: str, model: ModelSpec) -> Points | None:
    points = (FACTOR_POINTS if model.n_factors else POINTS).read(row, prefix)
    if points is None or not model.view.categories:
        return points
    numeric = points if model.n_columns else only_proportions(points.weights)
    return MixedPoints(numeric, row[prefix + LEVELS])


def _write_estimate(estimate: Estimate) -> Row:
    return ESTIMATE.write(estimate) | DIAGNOSTICS.write(estimate.diagnostics or NOT_BRIDGED)


def _read_estimate(row: Row) -> Any:
    if "lower_bound" not in row:  # Before format 4, an unknown upper bound may be written as −∞.
        error = row["mcse"] if row["doubt"] else np.nan_to_num(row["mcse"])
        lower = row["log_evidence"] - ERRORS_TO_BOUND * error
        upper = np.inf if row["upper_bound"] == -np.inf else row["upper_bound"]
        row = row | {"lower_bound": np.nan_to_num(lower, nan=-np.inf), "upper_bound": upper}
        return ESTIMATE.read(row)
    return ESTIMATE.read(row, diagnostics=DIAGNOSTICS.read(row) if row["n_draws"] else None)


def _write_attempt(method: str, model: ModelSpec, level: int, attempt: Attempt) -> Row:
    return (
        _write_model(model)
        | {"method": method, "level": level}
        | _write_estimate(attempt.estimate)
        | _write_points(attempt.resume, "resume_")
        | _write_points(attempt.sample, "sample_")
        | SEPARATIONS.write(attempt.separations, "separation_")
    )


def _read_attempt(row: Row, seen: Mapping[str, Dataset]) -> tuple[Any, Attempt]:
    model = _read_model(row, seen)
    return (row["method"], model, row["level"]), Attempt(
        estimate=_read_estimate(row),
        resume=_read_points(row, "resume_", model),
        sample=_read_points(row, "sample_", model),
        separations=SEPARATIONS.read(row, "separation_"),
    )


def _write_index(index: pd.Index | None) -> tuple[str, Any]:
    """JSON text of the names, type and labels; labels that are numbers go beside it in an array."""
    if index is None:
        return "null", None
    names = [tag(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return json.dumps([names, "range", [index.start, index.stop, index.step]]), None
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return json.dumps([names, "numbers", None]), index.to_numpy()
    return json.dumps([names, describe_type(index), [tag(label) for label in index]]), None


def _read_index(text: str, numbers: Any) -> Any:
    if text == "null":
        return None
    names, kind, labels = json.loads(text)
    if kind in ("range", "numbers"):
        index = pd.RangeIndex(*labels) if kind == "range" else pd.Index(numbers)
    else:
        index = typed_index([untag(label) for label in labels], kind)
    return index.set_names([untag(name) for name in names])
