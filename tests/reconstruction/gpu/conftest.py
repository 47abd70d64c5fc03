from tests.reconstruction.gpu.fixtures import gpu  # noqa: F401
