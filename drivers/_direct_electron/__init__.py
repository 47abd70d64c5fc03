"""Direct Electron cameras and their FreeScan generator, through deapi.

It follows deapi 5.3 with its FreeScan design notes and tests, de-twin and SerialEM.
examples/config/direct-electron.toml lists what they leave open.
"""

from sparse4d.drivers._checks import require_extra
from sparse4d.drivers._direct_electron.options import DirectElectronOptions
from sparse4d.drivers._instrument import Instrument
from sparse4d.drivers._registry import Driver


def _open(options: DirectElectronOptions) -> Instrument:
    require_extra("direct-electron", "deapi")
    from sparse4d.drivers._direct_electron.instrument import DirectElectron

    return DirectElectron(options)


DRIVER = Driver(DirectElectronOptions, _open)
