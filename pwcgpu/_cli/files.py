"""Denoising many files, so that a bad one does not stop the others."""

import click
import numpy as np

from .._files.options import count
from .._results.complaints import holding_warnings
from .catalogue import method_function
from .mistakes import MISTAKES, explain
from .pipeline import Request, denoise_file
from .runners import open_runner
from .targets import Target


def denoise_files(
    request: Request,
    targets: list[Target],
    scheduler: str | None,
    budget: str | None,
    progress: bool | None,
    reraise: bool,
) -> bool:
    """Print a summary or an error for each file, and tell whether all succeeded."""
    if request.arguments and len(targets) > 1:
        with holding_warnings():  # a bad parameter is reported once, not for each file
            method_function(request.method)(np.zeros((1, 8)), **request.arguments)
    failed = []
    with open_runner(request.backend, scheduler, budget) as runner:
        for target in targets:
            try:
                summary = denoise_file(request, target, runner, progress)
            except Exception as error:  # a reader's library may raise anything at a damaged file
                if reraise:
                    raise
                failed.append(str(target.source))
                click.echo(f"Error: {_explain(error, failed[-1])}", err=True)
            else:
                click.echo(summary)
    if len(targets) > 1:
        ending = f"; failed: {', '.join(failed)}" if failed else ""
        click.echo(
            f"Denoised {len(targets) - len(failed):,} of {count(len(targets), 'file')}{ending}"
        )
    return not failed


def _explain(error: Exception, source: str) -> str:
    message = explain(error)
    if not isinstance(error, MISTAKES):
        message = f"unexpected {error!r}; `pwcgpu --traceback denoise ...` shows where"
    return message if message.startswith(f"{source}:") else f"{source}: {message}"
