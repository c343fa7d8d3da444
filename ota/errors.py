"""The errors a user can meet. Each says what, where, why and the way out."""


class OtaError(Exception):
    """Base of every error that is shown as a message, without a traceback."""

    exit_status = 1


class InputError(OtaError, ValueError):
    """An experiment, profile, recording or argument cannot be used."""

    exit_status = 2


class RunError(OtaError):
    """A run started and failed: no signal found, a radio lost, a limit missed."""


class NoSignal(RunError):
    """Samples came, and held no slot. In a sweep that is a result, and no reason to stop."""
