"""One JSON object a line, with the acquisition's id where there is one."""

import json
import logging
from datetime import UTC, datetime
from pathlib import Path

log = logging.getLogger("sparse4d")


def log_for(acquisition_id: str) -> logging.LoggerAdapter[logging.Logger]:
    return logging.LoggerAdapter(log, {"acquisition": acquisition_id})


class _JsonFormatter(logging.Formatter):
    def __init__(self, role: str) -> None:
        super().__init__()
        self._role = role

    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "process": self._role,
            "acquisition": getattr(record, "acquisition", None),
            "message": record.getMessage(),
            "traceback": record.exc_info and self.formatException(record.exc_info),
        }
        return json.dumps({name: value for name, value in fields.items() if value})


def start_logging(role: str, file: Path | None = None) -> None:
    handler = logging.FileHandler(file, encoding="utf-8") if file else logging.StreamHandler()
    handler.setFormatter(_JsonFormatter(role))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    log.setLevel(logging.INFO)
