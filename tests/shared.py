"""Access to the data and reference values that live beside the checkout."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_file(name):
    path = SHARED / name
    if not path.exists():
        message = f"needs ../shared/{name}, which is not distributed with the project"
        if os.environ.get("BMACLUST_REQUIRE_SHARED"):
            pytest.fail(message)
        pytest.skip(message)
    return path


def load_data(name):
    """The features of a data set, and its known classes (None if it has none)."""
    frame = pd.read_csv(shared_file(f"data/{name}.csv"))
    return frame.drop(columns="label", errors="ignore"), frame.get("label")


def load_reference(name):
    return pd.read_csv(shared_file(f"reference/{name}.csv"))


def load_paper_windows():
    return json.loads(shared_file("reference/paper_windows.json").read_text())
