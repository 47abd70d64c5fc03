"""The self-check passes a sound device, and catches each way of being wrong that we can stage."""

import re
from contextlib import ExitStack

import numpy as np
import pytest

from sparse4d import InputError, Settings
from sparse4d.reconstruction._images.wigner import Probe
from sparse4d.reconstruction._methods.bpfa import coding_gpu as coding
from sparse4d.reconstruction._methods.canvas import Canvas
from sparse4d.reconstruction._methods.forecast import Forecast
from sparse4d.reconstruction._pipeline import analyse
from sparse4d.reconstruction._pipeline.selection import describe_gpus, select_device
from sparse4d.reconstruction._pipeline.self_check import (
    BPFA,
    IMAGES,
    OPTICS,
    TOLERANCES,
    _image_faults,
    small_scan,
)
from sparse4d.service._config import Config
from sparse4d.service._doctor import findings
from sparse4d.service._worker.reconstructor import Reconstructor
from tests.reconstruction.gpu import device_array
from tests.reconstruction.gpu.fixtures import memory_limit, stand_in_installed


def test_a_sound_gpu_passes(gpu):
    assert select_device("cuda") == ("cuda:0", [])
    assert describe_gpus()[0] == (True, "cuda:0 agrees with the CPU")


def test_other_choices_of_atoms_stay_well_within_the_tolerance():
    first, second = (
        analyse(small_scan(), OPTICS, Settings(bpfa=BPFA.model_copy(update={"seed": seed}))).images
        for seed in (0, 1)
    )
    errors = [np.std(first[name] - second[name]) / np.ptp(first[name]) for name in IMAGES]
    assert 0 < max(errors) < TOLERANCES["joint"] / 2


def assert_refused(words):
    device, (warning,) = select_device("auto")
    assert device == "cpu" and words in warning
    with pytest.raises(InputError, match=words):
        select_device("cuda")
    [(is_sound, line)] = describe_gpus()
    assert not is_sound and words in line


def test_a_kernel_that_is_slightly_wrong_is_refused_by_doctor_and_worker(monkeypatch, tmp_path):
    wrong = coding.kernel_source().replace("precision = 1,", "precision = 1.5f,")
    monkeypatch.setattr(coding, "kernel_source", lambda: wrong)
    with stand_in_installed():
        assert_refused("BPFA kernel differs")
        config = Config(data_dir=tmp_path)
        [failure] = [line for is_sound, line in findings(config, None) if not is_sound]
        engine = Reconstructor(config, ExitStack())
        engine.warm_up()
    assert "BPFA kernel differs" in failure and engine.device == "cpu"


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("error", [1.01, np.nan])
def test_matrix_products_that_are_wrong_are_refused(monkeypatch, error):
    sound = device_array.ndarray.__matmul__

    def product(first, second):
        return sound(first, second) * (error if second.ndim == 2 else 1)

    monkeypatch.setattr(device_array.ndarray, "__matmul__", product)
    with stand_in_installed():
        assert_refused("differs from the CPU's" if error > 0 else "not used")


def test_a_gpu_that_is_full_does_not_pass_on_the_cpus_work():
    with stand_in_installed() as cupy, memory_limit(cupy, 400 << 10):
        assert_refused("too little free memory")


@pytest.mark.parametrize(
    ("owner", "name", "words"),
    [
        (Canvas, "paint", "by live differs"),
        (Forecast, "predict_held_out", "quality figure of .* by live"),
        (Probe, "kernels", "phase by none differs"),
    ],
)
def test_wrong_live_images_forecasts_and_exact_phases_are_refused(monkeypatch, owner, name, words):
    sound = getattr(owner, name)

    def wrong_on_the_gpu(*arguments):
        made = sound(*arguments)
        return made if type(made) is np.ndarray else made[..., ::-1].copy()

    monkeypatch.setattr(owner, name, wrong_on_the_gpu)
    with stand_in_installed():
        assert re.search(words, next(_image_faults("cuda:0")))
