"""The command `pymor-fta`."""

import io
import logging
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from cyclopts import App, CycloptsError, Parameter

from pymor_fta.cli.console import discard, report
from pymor_fta.cli.example import example_command
from pymor_fta.cli.export import export_command
from pymor_fta.cli.info import info_command
from pymor_fta.cli.reduce import demo_command, reduce_command
from pymor_fta.cli.solve import solve_command

__all__ = ['main']

app = App(
    name='pymor-fta',
    help='Certified reduced models for parametric linear-quadratic optimal control.',
    version=lambda: version('pymor-fta'),
    default_parameter=Parameter(negative=()),
)
app.command(demo_command, name='demo')
app.command(example_command, name='example')
app.command(export_command, name='export')
app.command(info_command, name='info')
app.command(reduce_command, name='reduce')
app.command(solve_command, name='solve')


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, or with the arguments of the process, and return its exit status.

    The status is 0 on success or on a closed pipe, 1 for bad input, 2 for a bad command line and 130 after Ctrl-C.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors='backslashreplace')
    disabled = logging.root.manager.disable
    logging.disable(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *args, **kwargs: report('warning', message)
            tokens = list(sys.argv[1:] if argv is None else argv)
            command, arguments, _ = app.parse_args(tokens, exit_on_error=False, print_error=False)
            command(*arguments.args, **arguments.kwargs)
            print(end='', flush=True)
        return 0
    except CycloptsError as error:
        report('error', f'{error} See pymor-fta --help.')
        return 2
    except KeyboardInterrupt:
        report('error', 'interrupted')
        return 130
    except BrokenPipeError:
        discard(sys.stdout)
        return 0
    except (ValueError, OSError, ImportError, MemoryError) as error:
        report('error', f'out of memory. {error}' if isinstance(error, MemoryError) else error)
        return 1
    finally:
        logging.disable(disabled)
