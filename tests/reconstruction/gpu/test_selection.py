"""Choosing a device, on stand-in machines with no, one and two GPUs."""

import sys

import pytest

from sparse4d import InputError
from sparse4d.reconstruction._device import gpus
from sparse4d.reconstruction._pipeline import self_check
from sparse4d.reconstruction._pipeline.selection import select_device
from tests.reconstruction.gpu.fixtures import stand_in_installed


@pytest.fixture
def verdicts(monkeypatch):
    """What the self-check says of each GPU. It passes those that are not named."""
    said = {}

    def disagreement(device):
        if isinstance(said.get(device), Exception):
            raise said[device]
        return said.get(device)

    monkeypatch.setattr(self_check, "disagreement", disagreement)
    return said


@pytest.mark.parametrize(
    ("request_", "device"),
    [("auto", "cuda:0"), ("cuda", "cuda:0"), (" CUDA:1", "cuda:1"), ("cpu", "cpu")],
)
def test_a_sound_gpu_is_taken_unless_the_cpu_is_asked_for(verdicts, request_, device):
    with stand_in_installed(gpus=2):
        assert select_device(request_) == (device, [])


@pytest.mark.parametrize("request_", ["gpu", "cuda:", "cuda:-1", "cuda:0,1", "", "cuda:2"])
def test_a_device_that_does_not_exist_is_refused_with_the_choices(verdicts, request_):
    with stand_in_installed(gpus=2), pytest.raises(InputError, match="choose"):
        select_device(request_)


def test_a_gpu_that_disagrees_or_crashes_is_never_used(verdicts):
    verdicts["cuda:0"] = "its phase differs"
    with stand_in_installed(gpus=2):
        assert select_device("auto") == (
            "cuda:1",
            ["The GPU cuda:0 is not used: its phase differs."],
        )
        with pytest.raises(InputError, match=r"its phase differs.*--device cpu"):
            select_device("cuda:0")
    verdicts["cuda:1"] = OSError("libcublas.so.12: cannot open\nshared object file")
    with stand_in_installed(gpus=2):
        device, warnings = select_device("auto")
    assert device == "cpu" and "cannot open shared object file" in warnings[1]


def assert_cpu_only(cause):
    assert select_device("auto") == ("cpu", [])
    with pytest.raises(InputError, match=f"needs a GPU.*{cause}.*--device cpu"):
        select_device("cuda")


def test_without_a_gpu_auto_is_quiet_and_cuda_names_what_is_missing(monkeypatch):
    with stand_in_installed(gpus=0):
        assert_cpu_only("CUDA_VISIBLE_DEVICES")
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_cpu_only(r"pip install .*\[cuda12\]")
    monkeypatch.delitem(sys.modules, "cupy")
    monkeypatch.setattr(gpus, "_has_driver", lambda: False)
    assert_cpu_only("no NVIDIA driver")
    assert "cupy" not in sys.modules
