from functools import partial

import pytest

from sparse4d.drivers import conformance
from tests.drivers.vendors.de_stand_in import direct_electron
from tests.drivers.vendors.dectris_stand_in import dectris
from tests.drivers.vendors.merlin_stand_in import merlin

RIGS = {
    "dectris-v1": partial(dectris, stream="v1"),
    "dectris-v2-internal-trigger": partial(dectris, stream="v2", trigger="ints"),
    "merlin": merlin,
    "direct-electron": direct_electron,
}


@pytest.mark.parametrize("check", conformance.CHECKS)
@pytest.mark.parametrize("driver", RIGS)
def test_the_driver_conforms(driver, check):
    check(RIGS[driver])
