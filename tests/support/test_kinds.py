"""A caller tells warnings apart by their kind."""

import pickle
import warnings

import bmaclust as bc
from bmaclust.support.alerts import Kind, warn
from bmaclust.support.parallel.workers import interruptibly


def test_the_kind_survives_a_worker_thread_and_pickling():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        interruptibly(warn, Kind.FAR_VALUES, "Some text.")
    (recorded,) = caught
    copy = pickle.loads(pickle.dumps(recorded.message))
    assert (recorded.category, recorded.filename) == (bc.BMAWarning, __file__)
    assert (copy.kind, str(copy)) == ("far values", "Some text.")
    assert {copy.kind: 1}["far values"] == 1


def test_a_warning_needs_no_kind():
    assert bc.BMAWarning("Some text.").kind == "other"
    assert Kind("one that a later version saved") == "other"
