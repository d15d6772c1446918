"""The limit and the warnings that several estimators share."""

from emdx.errors import DataError, FitWarning

MAX_PARAMETERS = 5_000


def check_size(parameters: int) -> None:
    if parameters > MAX_PARAMETERS:
        size = f"{parameters:,}" if parameters < 10**12 else "over a million million"
        raise DataError(
            f"This model has {size} parameters, and the limit is {MAX_PARAMETERS:,}. Use fewer tests, levels, states "
            "or terms, or smaller blocks of dependent tests."
        )


def not_converged(reason: str) -> FitWarning:
    return FitWarning(
        "not_converged", f"The fit did not converge: {reason}. Do not use its estimates; it has no standard errors."
    )


def singular(advice: str) -> FitWarning:
    return FitWarning("singular", f"The information matrix is singular, so there are no standard errors. {advice}")
