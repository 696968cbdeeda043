import pytest

from numeric.inputs.formats import delimited


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file, and gives its path."""

    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(params=["small", "large"])
def either_size(request, monkeypatch):
    """Runs a test once as it is, and once with every text file taken for a large one."""
    if request.param == "large":
        monkeypatch.setattr(delimited, "LARGE_TEXT", 0)
