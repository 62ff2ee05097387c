"""A table's categorical columns, as a result or a saved file holds them."""

import json
from typing import Any

import pandas as pd
import xarray as xr

from bmaclust.data.categories import NO_CATEGORIES, Categories
from bmaclust.result.label_text import describe_type, tag, typed_index, untag

# The attribute that holds them, of each group with the dimension ``level`` or ``categorical``.
ATTRIBUTE = "categories"


def write_categories(categories: Categories) -> str:
    """JSON text of the columns and their levels. It is empty if there are none."""
    indexes = [
        [describe_type(index), [tag(label) for label in index]]
        for index in (categories.header, *categories.levels, *categories.unfitted)
    ]
    return json.dumps([categories.places, *indexes]) if categories else ""


def read_categories(text: Any) -> Categories:
    """Undo `write_categories`."""
    if not text:
        return NO_CATEGORIES
    places, *indexes = json.loads(text)
    header, *levels = (typed_index(list(map(untag, labels)), kind) for kind, labels in indexes)
    return Categories(
        header, tuple(places), tuple(levels[: len(places)]), tuple(levels[len(places) :])
    )


def categories_of(group: xr.Dataset) -> Categories:
    """The categorical columns of the table that a group describes."""
    return read_categories(group.attrs.get(ATTRIBUTE))


def category_labels(categories: Categories) -> dict[str, pd.Index]:
    """The coordinates of the dimensions ``categorical`` and ``level``."""
    return {"categorical": categories.columns, "level": pd.Index(categories.names)}
