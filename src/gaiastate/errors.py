"""What gaiastate raises and warns of."""


class InputError(ValueError):
    """A file, option or run folder cannot be used. The message names it and the cause."""


class ConvergenceWarning(UserWarning):
    """A fit ended without passing its convergence checks."""
