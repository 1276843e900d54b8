import pytest


@pytest.fixture(params=["memory", "pack"])
def path(request, tmp_path):
    return tmp_path / "train.pack" if request.param == "pack" else None
