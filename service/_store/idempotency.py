"""What each Idempotency-Key started, so that a repeated request never exposes twice."""

import contextlib
import hashlib

from sparse4d.service._refusal import Refusal
from sparse4d.service._store.layout import Store
from sparse4d.service._store.records import KeyRecord, Setup


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:32]


def already_started(store: Store, key: str | None, request: str) -> str | None:
    """Return the acquisition that the key's digest started, if any."""
    if key is None or not store.key(key).exists():
        return None
    record = KeyRecord.read(store.key(key))
    if record.request != request:
        raise Refusal(422, "this Idempotency-Key was used with another request; use a new key")
    if record.deleted:
        raise Refusal(
            410, f"this Idempotency-Key started {record.acquisition}, which has been deleted"
        )
    # The key is written first, so a crash may leave one whose acquisition never began.
    return record.acquisition if store.has(record.acquisition) else None


def newest_exposure_of(store: Store, key: str) -> str | None:
    """Return the acquisition whose scan or last extension the key's digest asked for, if any."""
    with contextlib.suppress(FileNotFoundError):
        found = KeyRecord.read(store.key(key)).acquisition
        if Setup.read(store.acquisition(found).setup).sections[-1].key == key:
            return found
    return None


def mark_deleted(store: Store, key: str | None) -> None:
    if key is not None and store.key(key).exists():
        KeyRecord.read(store.key(key)).model_copy(update={"deleted": True}).write(store.key(key))
