import pytest

from numeric.engine.operators import hypotheses, spans


@pytest.fixture(params=["cells", "levels", "far terms"])
def route(request, monkeypatch):
    """Run small layouts through the operators of large ones too."""
    if request.param != "cells":
        monkeypatch.setattr(spans, "SVD_WORK", 0)
        monkeypatch.setattr(spans, "_FEW", 1)
    if request.param == "far terms":
        monkeypatch.setattr(hypotheses, "FEW_LEVELS", 0)
