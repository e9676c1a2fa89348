"""The errors and warnings that ctgrad raises on purpose. Each names the cause and the mend."""

from collections.abc import Collection


class InputError(ValueError):
    """Data, a geometry or a setting that cannot be used as given.

    Example:
        >>> try:
        ...     ctgrad.Grid((8, 8), spacing=-1)
        ... except ctgrad.InputError:
        ...     print("refused")
        refused
    """


class BackendError(RuntimeError):
    """A back end that is missing, cannot express the geometry, or fails its first-use check.

    Example:
        >>> try:
        ...     ctgrad.Projector(ctgrad.ParallelBeam(4, 8), backend="torch_radon")(torch.ones(8, 8))
        ... except ctgrad.BackendError:
        ...     print("it needs a GPU")
        it needs a GPU
    """


class DivergenceError(RuntimeError):
    """A solver whose image blew up.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> try:
        ...     ctgrad.PDHG(primal_step=1e3, lower=None)(A(torch.rand(32, 32)), A)
        ... except ctgrad.DivergenceError:
        ...     print("the step is too large")
        the step is too large
    """


class ConvergenceWarning(UserWarning):
    """A result that relies on convergence, from a solve that has not converged.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():  # stop at a doubtful gradient
        ...     warnings.simplefilter("error", ctgrad.ConvergenceWarning)
    """


FAILURES = InputError, BackendError, DivergenceError


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a setting that is not one of `choices`, and list them."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
