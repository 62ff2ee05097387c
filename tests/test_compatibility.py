"""What a release made public stays so. fixtures/interface.json is only ever added to."""

import inspect
import json
from pathlib import Path

import pytest

import bmaclust as bc
from bmaclust.cli.flags import make_parser

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "interface.json").read_text())


def look_up(name):
    owner, _, attribute = name.partition(".")
    return getattr(getattr(bc, owner), attribute) if attribute else getattr(bc, owner)


def written(parameter):
    return str(parameter.replace(annotation=inspect.Parameter.empty))


def test_released_names_remain():
    assert set(RELEASED["names"]) <= set(bc.__all__)


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_released_calls_mean_the_same(name):
    positional, named = RELEASED["calls"][name]
    parameters = inspect.signature(look_up(name)).parameters.values()
    by_position = [written(p) for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert by_position[: len(positional)] == positional
    assert set(named) <= set(map(written, parameters))
    added = [p for p in parameters if written(p) not in (*positional, *named)]
    assert all(p.default is not p.empty for p in added)


def test_released_flags_and_their_choices_remain():
    actions = make_parser()._option_string_actions
    for flag, choices in RELEASED["flags"].items():
        assert set(choices) <= set(actions[flag].choices or ())
