import numpy as np
import pytest

from sparse4d.reconstruction._device import (
    arrays,
    fetch,
    memory_budget,
    module_of,
    run_on,
    to_host,
    upload,
)
from tests.reconstruction.gpu.fixtures import memory_limit


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", ">f4", "?"])
def test_an_upload_arrives_whole_through_a_small_staging_buffer(gpu, monkeypatch, dtype):
    monkeypatch.setattr(arrays, "STAGING_BYTES", 100)
    frames = np.random.default_rng(0).integers(0, 200, (9, 7, 12)).astype(dtype)[:, ::-1, ::2]
    uploaded = upload(frames, gpu, np.float32)
    assert module_of(uploaded) is gpu and uploaded.dtype == np.float32
    assert np.array_equal(to_host(uploaded), frames)
    assert upload(uploaded, gpu) is uploaded
    assert upload(frames[:0], gpu).shape == (0, 7, 6)


def test_an_upload_to_the_cpu_copies_nothing():
    frames = np.ones((3, 4), np.uint16)
    assert upload(frames, np) is frames


def test_arrays_that_come_down_together_keep_their_shapes_and_types(gpu):
    values = np.random.default_rng(0).standard_normal((3, 4, 5))
    sent = values.astype("f4").transpose(2, 0, 1), values[:0], values[1], values.astype("f4")[:, 2]
    for found, expected in zip(fetch(*map(gpu.asarray, sent)), sent, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_device_arrays_do_not_mix_with_host_arrays(gpu):
    host, device = np.ones(3), gpu.ones(3)
    for mix in (
        lambda: device + host,
        lambda: host * device,
        lambda: np.asarray(device),
        lambda: gpu.sqrt(host),
        lambda: gpu.concatenate([device, host]),
        lambda: gpu.maximum(device, [1, 2, 3]),
    ):
        with pytest.raises(TypeError):
            mix()


def test_the_budget_follows_the_memory_that_is_left(gpu):
    with memory_limit(gpu, 8 << 20):
        assert memory_budget(gpu) == 4 << 20
        held = gpu.zeros(2 << 20, np.uint8)
        assert memory_budget(gpu) == (4 << 20) - held.nbytes // 2


def test_work_that_does_not_fit_is_done_on_the_cpu_with_a_warning(gpu):
    def work(xp):
        return float((xp.ones(1 << 16) + xp.ones((16, 1 << 16))).sum())

    assert run_on("cuda:0", work) == (2 << 20, "cuda:0", ())
    with memory_limit(gpu, 1 << 20):
        result, device, (warning,) = run_on("cuda:0", work)
        assert memory_budget(gpu) == 1 << 19  # the failed attempt holds nothing
    assert (result, device) == (2 << 20, "cpu")
    assert "cuda:0" in warning and "out of memory" in warning


def failing(message):
    def work(xp):
        if xp is not np:
            raise RuntimeError(message)

    return work


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ("CUFFT_ALLOC_FAILED", "ran out of memory"),
        ("CUBLAS_STATUS_NOT_INITIALIZED", "ran out of memory"),
        ("CUSOLVER_STATUS_INTERNAL_ERROR", "failed (CUSOLVER_STATUS_INTERNAL_ERROR)"),
    ],
)
def test_an_error_of_cuda_falls_back_and_the_next_work_tries_the_gpu(gpu, message, cause):
    _, device, (warning,) = run_on("cuda:0", failing(message))
    assert device == "cpu" and cause in warning and "Restart" not in warning
    assert run_on("cuda:0", lambda xp: xp) == (gpu, "cuda:0", ())


def test_an_error_of_our_own_is_not_hidden(gpu):
    with pytest.raises(RuntimeError, match="ours"):
        run_on("cuda:0", failing("ours"))
