"""A target that behaves as badly as real models do. Nothing that it did may be lost."""

import pytest

from benchmarks.soak import Soak
from tests.support import BUILT_IN, toy

ROUTES = ["forward", "translate"]


@pytest.mark.parametrize("route", ROUTES)
def test_on_the_toy(tmp_path, route):
    failures = Soak("bubblewrap").run(toy(tmp_path, "mcp random"), route, [1])
    assert not failures, "\n".join(failures)


@pytest.mark.conformance
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("scaffold", BUILT_IN)
def test_on_a_real_scaffold(scaffold, route):
    failures = Soak("bubblewrap").run(scaffold, route, [ROUTES.index(route)])
    assert not failures, "\n".join(failures)
