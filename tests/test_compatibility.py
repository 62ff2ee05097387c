"""What a release made public stays so. fixtures/interface.json is only ever added to."""

import inspect
import json
from pathlib import Path

import pytest

import bmaclust as bc
from bmaclust.cli.flags import make_parser

FIRST = json.loads((Path(__file__).parent / "fixtures" / "interface.json").read_text())
# A later release lists its new names and flags, and in full each call that gained arguments.
RELEASES = [FIRST, *FIRST["additions"]]


def look_up(name):
    owner, _, attribute = name.partition(".")
    return getattr(getattr(bc, owner), attribute) if attribute else getattr(bc, owner)


def written(parameter):
    return str(parameter.replace(annotation=inspect.Parameter.empty))


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_remain(release):
    assert set(release["names"]) <= set(bc.__all__)


@pytest.mark.parametrize(("name", "call"), [c for r in RELEASES for c in r["calls"].items()])
def test_released_calls_mean_the_same(name, call):
    positional, named = call
    parameters = inspect.signature(look_up(name)).parameters.values()
    by_position = [written(p) for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert by_position[: len(positional)] == positional
    assert set(named) <= set(map(written, parameters))
    added = [p for p in parameters if written(p) not in (*positional, *named)]
    assert all(p.default is not p.empty for p in added)


@pytest.mark.parametrize("release", RELEASES)
def test_released_flags_and_their_choices_remain(release):
    actions = make_parser()._option_string_actions
    for flag, choices in release["flags"].items():
        assert set(choices) <= set(actions[flag].choices or ())
