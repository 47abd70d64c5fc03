"""Load all that a scan will need, before there is one."""

from sparse4d._settings import Settings
from sparse4d.reconstruction._pipeline.final import analyse
from sparse4d.reconstruction._pipeline.live import Live
from sparse4d.reconstruction._pipeline.self_check import OPTICS, small_scan


def warm_up(device: str = "cpu") -> None:
    Live(OPTICS, Settings(), device=device).update(small_scan())
    analyse(small_scan(), OPTICS, Settings(), device=device)
