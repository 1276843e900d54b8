import pytest

from fmgd_torch.comparing import curves


@pytest.fixture
def no_figure(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr(curves, "draw_curves", lambda *_: None)
