"""The emulator must catch the faults that it is there to catch."""

import numpy as np
import pytest

from tests.reconstruction.gpu.device_array import ndarray
from tests.reconstruction.gpu.emulator import KernelFault, RawKernel

# Each block reverses its values through shared memory, and adds the sum over each warp.
SOURCE = """
extern "C" __global__ void reverse(float *values, int fault) {
    extern __shared__ float shared[];
    const int thread = threadIdx.x, at = blockIdx.x * blockDim.x + thread;
    shared[thread + (fault == 1)] = values[at];
    if (fault == 2 && thread == 5) return;
    if (fault != 3) __syncthreads();
    float value = shared[blockDim.x - 1 - thread], sum = value;
    for (int bit = 16; bit; bit /= 2) sum += __shfl_xor_sync(0xffffffff, sum, bit);
    values[at - (fault == 4)] = value + sum;
}
"""


def launch(values, fault, shared_mem=256):
    RawKernel(SOURCE, "reverse")((3,), (64,), (values, fault), shared_mem=shared_mem)


@pytest.fixture
def values():
    return ndarray(np.arange(192, dtype=np.float32))


def test_a_sound_kernel_gives_its_result(values):
    warps = values.get().reshape(3, 64)[:, ::-1].reshape(6, 32)
    launch(values, np.int32(0))
    assert np.array_equal(values.get(), (warps + warps.sum(axis=1, keepdims=True)).ravel())


@pytest.mark.parametrize(
    ("fault", "words"),
    [(1, "past its shared"), (2, "barrier"), (3, "order of the threads"), (4, "outside an array")],
)
def test_a_faulty_kernel_is_caught(values, fault, words):
    with pytest.raises(KernelFault, match=words):
        launch(values, np.int32(fault))


def test_a_faulty_launch_is_caught(values):
    for arguments, words in [
        ((values, 0), r"given \['f4\*', 'i8'\]"),
        ((values.astype(np.float64), np.int32(0)), r"given \['f8\*', 'i4'\]"),
        ((values[::-1], np.int32(0)), "contiguous"),
        ((values.get(), np.int32(0)), "NumPy array"),
        ((values, np.int32(0), 49 << 10), "too many"),
    ]:
        with pytest.raises(KernelFault, match=words):
            launch(*arguments)
