from importlib import import_module
from pathlib import Path

import pytest


@pytest.fixture
def demo(monkeypatch):
    """Import a demo by name, with the files beside it importable, as they are when it is run."""
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "demos")
    return import_module
