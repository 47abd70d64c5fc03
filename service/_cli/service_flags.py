"""The flags that override the configuration file."""

from pathlib import Path
from typing import Annotated

from typer import Option

Host = Annotated[str | None, Option(help="127.0.0.1 if unset. Any other address needs keys.")]
DataDir = Annotated[Path | None, Option(help="Where acquisitions are kept: ./sparse4d-data.")]
KeysDir = Annotated[Path | None, Option(help="A folder that `sparse4d keys` has made.")]
WorkerDevice = Annotated[str | None, Option(help="auto (default), cpu, cuda or cuda:N.")]
