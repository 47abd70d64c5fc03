"""How often a slow method's images so far are made, and how a wait for a cluster is cancelled."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sparse4d import Report
from sparse4d.reconstruction._pipeline.final import on_workers
from sparse4d.reconstruction._pipeline.previews import Previews
from sparse4d.reconstruction._pipeline.revision import Revision


@pytest.mark.parametrize(("cost_s", "count"), [(0.01, 100), (0.5, 40), (4, 5)])
def test_previews_take_at_most_a_fifth_of_the_time(cost_s, count):
    now, shown = [0.0], []

    def imaged(_):
        now[0] += cost_s
        return Revision({}, Report(), np.ones((1, 1), bool), np.ones((1, 1)), {})

    preview = Previews(imaged, shown.append, lambda: now[0])
    while now[0] < 100:
        preview(lambda: None)
        now[0] += 2**-10
    assert len(shown) == count and all(revision.report.preview for revision in shown)


def test_a_cancel_does_not_wait_for_a_tile():
    released = threading.Event()

    def cancel():
        raise InterruptedError

    with ThreadPoolExecutor(1) as cluster:
        with pytest.raises(InterruptedError):
            next(on_workers(cluster, "cpu", lambda *_: released.wait(30), [0], cancel))
        released.set()
