import pytest

from numeric.engine.projections import coordinates, elimination, form, hypotheses, spans, traces


@pytest.fixture(params=["cells", "levels", "far terms"])
def route(request, monkeypatch):
    """Run small layouts through the operators of large ones too."""
    if request.param != "cells":
        monkeypatch.setattr(spans, "SVD_WORK", 0)
        monkeypatch.setattr(elimination, "_TOGETHER", 3)
        monkeypatch.setattr(coordinates, "FEW_CELLS", 0)
    if request.param == "far terms":
        monkeypatch.setattr(spans, "_FEW", 1)
        monkeypatch.setattr(hypotheses, "FEW_LEVELS", 0)
        monkeypatch.setattr(traces, "FILL", 0)
        monkeypatch.setattr(form, "NARROW", 0)
        monkeypatch.setattr(form, "MAX_ENTRIES", 0)
        monkeypatch.setattr(elimination, "NARROW", 0)
    return request.param
