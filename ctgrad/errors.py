"""The errors and warnings that ctgrad raises on purpose. Each names the cause and the mend."""

from collections.abc import Collection


class InputError(ValueError):
    """Data, a geometry or a setting that cannot be used as given."""


class BackendError(RuntimeError):
    """A back end that is missing, cannot express the geometry, or fails its first-use check."""


class DivergenceError(RuntimeError):
    """A solver whose image blew up."""


class ConvergenceWarning(UserWarning):
    """A result that relies on convergence, from a solve that has not converged."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a setting that is not one of `choices`, and list them."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
