"""The exceptions and the warning that gpumc raises."""


class InputError(ValueError):
    """A product, model, option or file is invalid. The message names the field and the repair."""


class BackendError(RuntimeError):
    """A back end cannot run. The message gives the reason and the cure."""


class PathError(InputError):
    """A simulated path or its payoff became NaN or infinite."""


class AccuracyWarning(UserWarning):
    """A result may be less accurate than its error bar says, or than was asked for."""


for _public in (InputError, BackendError, PathError, AccuracyWarning):
    _public.__module__ = "gpumc"
