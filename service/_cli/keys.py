"""`sparse4d keys`."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def keys(folder: Annotated[Path, Argument(help="A new or empty folder.")]) -> None:
    """Make the token and the stream's keys, which any address but loopback needs."""
    from sparse4d.service._keys import CLIENT_SECRET, make_keys

    make_keys(folder)
    print(f"Serve with --keys-dir {folder}")
    print(f"Clients and the page need the text in {folder / 'token'}")
    print(f"Drivers and other senders of frames also need {folder / CLIENT_SECRET}")
