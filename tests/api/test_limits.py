"""Work that is too large is refused before it starts."""

import sys
import tracemalloc

import numpy as np
import pytest

import bmaclust as bc
from bmaclust.families.shared.parameters import GaussianParameters
from bmaclust.model.mixture import evaluate
from tests.helpers import run_python


def test_limits_are_refused_with_the_memory_needed(iris_fits):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"2,001 columns are past the limit.*GB"):
        bc.fit(rng.normal(size=(5, 2001)))
    with pytest.raises(ValueError, match=r"501 components are past the limit.*MB"):
        bc.fit(rng.normal(size=2000), 501)
    with pytest.raises(MemoryError, match=r"GB of memory; the limit is"):
        bc.sample(iris_fits.best, "gibbs", draws=2_000_000)


def test_a_mistaken_range_or_init_is_refused_before_it_is_expanded(iris):
    with pytest.raises(ValueError, match="n_components holds more than 100,000"):
        bc.fit(iris, range(1, 10**12))
    x = np.random.default_rng(0).normal(size=200_000)
    with pytest.raises(ValueError, match="init has 200,000 distinct labels"):
        bc.fit(x, init=x)


@pytest.mark.parametrize(
    ("options", "refusal"),
    [
        ({"occam": None}, r"mixtures in 4 columns.*smaller occam"),
        ({"draws": 60}, "60 draws.*fewer"),
    ],
)
def test_an_average_is_refused_before_its_work_starts(iris_fits, monkeypatch, options, refusal):
    monkeypatch.setattr("bmaclust.support.limits.NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr("bmaclust.support.limits.available_memory", lambda: 400_000)
    monkeypatch.setattr("bmaclust.pipeline.average.average_memberships", pytest.fail)
    with pytest.raises(MemoryError, match=refusal):
        bc.average(iris_fits, **options)


def test_draws_are_sized_by_a_model_that_only_the_evidence_holds(iris, monkeypatch):
    fits = bc.fit(iris, 1, "EEE")
    evidence = bc.evidence(fits, models=[("EEE", 3)])
    monkeypatch.setattr("bmaclust.support.limits.NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr("bmaclust.support.limits.available_memory", lambda: 400_000)
    with pytest.raises(MemoryError, match="200 draws"):
        bc.average(fits, evidence, draws=200)


def test_memberships_of_wide_data_take_bounded_memory():
    G, p, n = 40, 100, 9000
    mixture = GaussianParameters(np.full(G, 1 / G), np.zeros((G, p)), np.tile(np.eye(p), (G, 1, 1)))
    values = np.zeros((n, p))
    tracemalloc.start()
    memberships = evaluate(values, mixture)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(memberships, 1 / G)
    assert peak < 8 * G * p * n / 4


CAPPED = {
    "draws": (
        "bc.sample(fits.best, 'gibbs', draws=20_000)",
        "80,000 draws would need about 6.4 GB",
    ),
    "grid": ("bc.fit(rng.normal(size=(5000, 500)))", "models to 5,000 × 500 values would need"),
    "pairs": ("bc.coclustering(bc.fit(rng.normal(size=15_000), 1))", "would need about 1.8 GB"),
    "rows": ("fits.best.simulate(10**8)", "100,000,000 rows would need about 7.0 GB"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="sets an address-space limit")
def test_a_memory_cap_is_noticed_before_it_is_hit():
    code = f"""
import resource, psutil, numpy as np, bmaclust as bc
rng = np.random.default_rng(0)
fits = bc.fit(rng.normal(size=5000), 1)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9,) * 2)
for call in {[call for call, _ in CAPPED.values()]}:
    try:
        eval(call)
    except MemoryError as error:
        print(error)
"""
    refusals = run_python(code).stdout.splitlines()
    for refusal, (_, expected) in zip(refusals, CAPPED.values(), strict=True):
        assert expected in refusal
        assert "is free" in refusal
