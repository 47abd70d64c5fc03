"""The camera and FreeScan, which share one server."""

from sparse4d.drivers._direct_electron.camera import Camera
from sparse4d.drivers._direct_electron.freescan import FreeScan
from sparse4d.drivers._direct_electron.options import DirectElectronOptions
from sparse4d.drivers._direct_electron.pauses import Pauses
from sparse4d.drivers._direct_electron.server import Server
from sparse4d.drivers._instrument import Instrument


class DirectElectron(Instrument):
    def __init__(self, options: DirectElectronOptions) -> None:
        server = Server(options)
        self._freescan = FreeScan(server, options)
        super().__init__(Camera(server, Pauses(server, options.settings)), self._freescan)

    def blank(self, *, insist: bool = True) -> bool:
        # The server does not say whose list it plays. Unless ours was interrupted, it is not ours.
        if insist:
            self._freescan.inherit_scan()
        return super().blank(insist=insist)
