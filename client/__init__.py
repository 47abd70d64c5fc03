"""Run acquisitions from instrument software and notebooks, and feed the service with frames."""

from sparse4d.client._acquisition import Acquisition
from sparse4d.client._bluesky import BlueskyDevice
from sparse4d.client._client import Client
from sparse4d.client._errors import FramesNotStoredError, ServiceError, UnreachableError
from sparse4d.client._image import Image
from sparse4d.client._sender import FrameSender

__all__ = [
    "Acquisition",
    "BlueskyDevice",
    "Client",
    "FrameSender",
    "FramesNotStoredError",
    "Image",
    "ServiceError",
    "UnreachableError",
]
