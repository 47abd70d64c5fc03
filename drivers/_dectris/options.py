from typing import Annotated, Literal

from pydantic import Field

from sparse4d._model import Shape
from sparse4d.drivers._network import Host, NetworkOptions, Port, Setting

Key = Annotated[str, Field(pattern=r"^\w+(/\w+)*$", max_length=100)]


class DectrisOptions(NetworkOptions):
    port: Port = 80
    """SIMPLON's port."""
    api_version: str = Field("1.8.0", pattern=r"^\d+\.\d+\.\d+$")
    """SIMPLON's version."""
    stream: Literal["auto", "v1", "v2"] = "auto"
    """`auto` takes V2 where the detector has it."""
    stream_host: Host | None = None
    """The control unit's address on the link that carries the frames. By default `host`."""
    stream_v1_port: Port = 9999
    stream_v2_port: Port = 31001
    channel: str | None = None
    """Which channel of stream V2 to keep. By default the first."""
    trigger: Literal["exts", "exte", "ints"] = "exts"
    """exts: a pulse starts each frame. exte: it lasts while the line is high. ints: no trigger."""
    compression: Literal["bslz4", "lz4", "none"] = "bslz4"
    roi_bit_depth: Literal[8, 16] | None = None
    """For a band of rows; the top speed needs 8. By default, as the camera is set."""
    sensor: Shape | None = None
    """(rows, columns) of the whole sensor, where it cannot be told from a band."""
    settings: dict[Key, Setting] = {}
    """Further keys of the detector's configuration, set before each run."""
