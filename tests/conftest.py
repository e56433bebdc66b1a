import pytest

from tests.support import BUILT_IN, needs_docker


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A case on Docker, or with a real scaffold as a parameter, belongs to `make conformance`."""
    for item in items:
        values = getattr(getattr(item, "callspec", None), "params", {}).values()
        is_real = "audits" in item.path.parts and any(value in BUILT_IN for value in values)
        is_quick = item.get_closest_marker("quick")
        if needs_docker.mark in item.iter_markers() or (is_real and not is_quick):
            item.add_marker(pytest.mark.conformance)


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(autouse=True)
def private_model_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("INSPECT_CACHE_DIR", str(tmp_path / "inspect-cache"))


@pytest.fixture(autouse=True)
def undrawn_progress(monkeypatch):
    """With no display, Inspect still lays its panels out, which costs more than a short audit."""
    monkeypatch.setattr("rich.live.Live.refresh", lambda _live: None)
