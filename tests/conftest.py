import pytest


@pytest.fixture
def no_affine(monkeypatch):
    """Sends affine tasks, which have closed forms, to the general engines."""
    monkeypatch.setattr("kantoropt.search.stages.affine_engine", lambda task: None)
