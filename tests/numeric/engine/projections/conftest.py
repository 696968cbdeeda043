import pytest

from numeric.engine.projections import (
    contrasts,
    coordinates,
    elimination,
    estimable,
    form,
    hypotheses,
    spans,
    traces,
)


@pytest.fixture(params=["cells", "levels", "far terms", "functions", "many functions"])
def route(request, monkeypatch):
    """Run small layouts through the operators of large ones too."""
    if request.param != "cells":
        monkeypatch.setattr(spans, "SVD_WORK", 0)
        monkeypatch.setattr(elimination, "_TOGETHER", 3)
        monkeypatch.setattr(contrasts, "FEW_ENTRIES", 0)
        monkeypatch.setattr(coordinates, "FEW_CELLS", 0)
    if request.param in ("levels", "far terms"):
        monkeypatch.setattr(spans, "_FEW", 1)
        monkeypatch.setattr(estimable, "_SOUND", -1)
    if request.param == "far terms":
        monkeypatch.setattr(hypotheses, "FEW_LEVELS", 0)
        monkeypatch.setattr(traces, "FILL", 0)
        monkeypatch.setattr(form, "_FEW_CONTRASTS", 0)
        monkeypatch.setattr(form, "_BY_CELLS", 0)
        monkeypatch.setattr(elimination, "NARROW", 0)
    if request.param in ("functions", "many functions"):
        monkeypatch.setattr(estimable, "most_fill", lambda rank: 0)
        monkeypatch.setattr(estimable, "SWEPT", 4)
    if request.param == "many functions":
        monkeypatch.setattr(estimable, "_ON_CELLS", 0)
        monkeypatch.setattr(estimable, "FEW_FUNCTIONS", 0)
        monkeypatch.setattr(form, "_FEW_CONTRASTS", 0)
    return request.param
