"""`megastation.run`."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

from megastation.api.experiment import Experiment, Progress
from megastation.report.report import Report
from megastation.settings.run import Settings

Options = ParamSpec("Options")


def _taking_fields_of(
    settings: Callable[Options, Settings],
) -> Callable[[Callable[[Settings], Report]], Callable[Options, Report]]:
    """Give a function of `Settings` that class's own parameters, so that they are listed once."""

    def decorate(function: Callable[[Settings], Report]) -> Callable[Options, Report]:
        @wraps(function)
        def call(*args: Options.args, **kwargs: Options.kwargs) -> Report:
            return function(settings(*args, **kwargs))

        vars(call)["__signature__"] = inspect.signature(settings).replace(return_annotation=Report)
        return call

    return decorate


@_taking_fields_of(Settings)
def run(settings: Settings) -> Report:
    """Run frames of a cell through a pool of devices, as `megastation run` does.

    Each keyword is that command's flag. `set` is a mapping, and `policy` may be a `Policy`.
    Bad input raises ValueError or OSError.
    """
    return Experiment(settings).run(Progress())
