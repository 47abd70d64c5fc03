"""A request that the service will not carry out."""

from sparse4d._errors import InputError


class Refusal(InputError):
    """Carries the HTTP status that fits."""

    def __init__(self, status: int, detail: str, field: str | None = None) -> None:
        super().__init__(detail, field)
        self.status = status


def no_such_acquisition(acquisition_id: str) -> Refusal:
    return Refusal(404, f"there is no acquisition {acquisition_id[:80]!r}; list them to see which")


def no_reserve() -> Refusal:
    return Refusal(
        409,
        "no positions are reserved: there was no survey, it was cancelled or broke off, or the "
        "reserve is spent. To expose more, give ratio or count",
    )
