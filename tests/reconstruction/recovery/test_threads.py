from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_info

from sparse4d.reconstruction._numerics.threads import each


def blas_threads(_=None):
    return {info["num_threads"] for info in threadpool_info() if "numpy" in info["filepath"]}


def test_blas_is_held_to_one_thread_whichever_thread_asks():
    before = blas_threads()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for caller in (first, second):
            assert caller.submit(each, blas_threads, [0], np).result() == [{1}]
    assert blas_threads() == before
