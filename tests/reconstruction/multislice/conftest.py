import pytest

from sparse4d.reconstruction._methods.multislice import aperture, fitting
from tests.reconstruction.gpu.fixtures import gpu  # noqa: F401


@pytest.fixture
def hurried(monkeypatch):
    """Fewer steps and modes are enough for so small a scan."""
    monkeypatch.setattr(aperture, "ENOUGH", aperture.LEADING)
    monkeypatch.setattr(fitting, "MOST_RUNS", 1)
    monkeypatch.setattr(fitting, "FEWEST_STEPS", fitting.FEWEST_STEPS // 2)
    monkeypatch.setattr(fitting, "PATCH_STEPS", fitting.PATCH_STEPS // 2)
