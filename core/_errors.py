"""The errors that users are meant to read."""


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause and the remedy."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field
        """The request's field at fault, such as `scan.shape`, if one can be named."""


def one_line(error: BaseException) -> str:
    """Return `error` as one line, with the fields at fault where a model refused them."""
    from pydantic import ValidationError  # not above, or `--help` would wait for it

    if not isinstance(error, ValidationError):
        return " ".join(str(error).split()) or type(error).__name__
    faults = []
    for fault in error.errors()[:5]:
        field = ".".join(map(str, fault["loc"]))[:200]
        message = fault["msg"].removeprefix("Value error, ")
        faults.append(f"{field}: {message}" if field else message)
    return " ".join("; ".join(faults).split())
