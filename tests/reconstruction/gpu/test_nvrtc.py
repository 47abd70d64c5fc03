"""NVIDIA's own compiler on the kernel, for each generation of GPU. It needs no GPU."""

import re

import pytest

from sparse4d import BpfaSettings
from sparse4d.reconstruction._methods.bpfa.coding_gpu import Layout, kernel_source
from tests.reconstruction.gpu.emulator import SHARED_LIMIT_BYTES

nvrtc = pytest.importorskip("cuda.bindings.nvrtc", reason="install cupy-cuda12x and NVRTC")

# Pascal, Volta, Turing, two of Ampere, Ada, Hopper and two of Blackwell.
ARCHITECTURES = (60, 70, 75, 80, 86, 89, 90, 100, 120)
REGISTERS_PER_BLOCK = 64 << 10


def faults(source, architecture, layout):
    """Return what is wrong with the compiled kernel, when it is launched with `layout`."""
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    options = f"-arch=sm_{architecture} -ftz=true --ptxas-options=-v"
    (status,) = nvrtc.nvrtcCompileProgram(program, 3, options.encode().split())
    text = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, text)
    nvrtc.nvrtcDestroyProgram(program)
    log = text.decode()
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log
    local = re.search(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log)
    registers = int(re.search(r"Used (\d+) registers", log)[1])
    shared = sum(map(int, re.findall(r"(\d+) bytes smem", log))) + layout.shared_bytes
    found = {
        "warning": "kernel.cu(" in log,
        "spill": any(map(int, local.groups())),
        "registers": registers * layout.threads > REGISTERS_PER_BLOCK,
        "shared memory": shared > SHARED_LIMIT_BYTES,
    }
    return [name for name, is_so in found.items() if is_so]


def largest(setting):
    schema = BpfaSettings.model_json_schema()["properties"][setting]
    return schema["anyOf"][0]["maximum"]


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_kernel_compiles_and_fits_at_the_largest_settings(architecture):
    if architecture < 75 and nvrtc.nvrtcVersion()[1] > 12:
        pytest.skip("CUDA 13 has dropped this architecture")
    layouts = [Layout(largest("patch") ** 2, atoms) for atoms in range(2, largest("atoms") + 1)]
    assert max(layout.shared_bytes for layout in layouts) <= SHARED_LIMIT_BYTES
    assert faults(kernel_source(), architecture, layouts[-1]) == []


def test_spills_and_too_much_shared_memory_are_noticed():
    greedy = """
    extern "C" __global__ void __launch_bounds__(1024, 2) greedy(volatile float *values) {
        __shared__ float table[12000];
        float held[64];
        for (int n = 0; n < 64; ++n) table[n * threadIdx.x] = held[n] = values[n];
        __syncthreads();
        for (int n = 0; n < 64; ++n) values[n] = held[63 - n] * table[n];
    }"""
    assert faults(greedy, 80, Layout(16, 32)) == ["spill", "shared memory"]
