from pydantic import Field

from sparse4d.drivers._network import NetworkOptions, Port, Setting


class DirectElectronOptions(NetworkOptions):
    port: Port = 13240
    """DE-Server takes commands on this TCP port, and the stop on the same UDP port."""
    timeout_s: float = Field(30, gt=0, le=600)
    """Starting an acquisition allocates the server's buffers, which takes a while."""
    settings: dict[str, Setting] = {}
    """Further DE-Server properties, set before each run. The plan's own override them."""
