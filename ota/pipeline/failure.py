"""Why a run ended early, in words for its summary and for the other nodes."""

from ota.errors import OtaError


def describe_failure(failure: BaseException | None) -> str | None:
    if failure is None:
        return None
    if isinstance(failure, KeyboardInterrupt):
        return str(failure) or "The run was interrupted."
    text = str(failure) if isinstance(failure, OtaError) else f"{type(failure).__name__}: {failure}"
    return text.encode(errors="replace").decode()
