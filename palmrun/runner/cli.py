"""The `palmrun` command."""

import contextlib
import gc
import os
import signal
import sys
from collections.abc import Sequence

import palmrun
from palmrun.core.signals import stop_signals
from palmrun.errors import InputError
from palmrun.runner import environment, terminal


def main() -> None:
    """Run the command line and exit with its code."""
    # A scheduler's SIGTERM and a closed terminal's SIGHUP save the work as Ctrl-C does.
    for number in stop_signals():
        if number != signal.SIGINT:
            signal.signal(number, signal.default_int_handler)
    with contextlib.suppress(AttributeError):  # an unencodable file name must not break the output
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    environment.configure()
    environment.collect_garbage_rarely()
    code = run(sys.argv[1:])
    gc.freeze()  # the final collection would otherwise traverse every loaded module
    if code == 130:  # everything is saved; a normal exit would wait for abandoned compiled code
        sys.stdout.flush()
        os._exit(code)
    sys.exit(code)


def run(arguments: Sequence[str]) -> int:
    """Return 0 when done, 1 if diverged or failed, 2 for bad input and 130 if interrupted."""
    try:
        return _dispatch(arguments)
    except InputError as error:
        terminal.print_error(str(error))
        return 2
    except KeyboardInterrupt:
        terminal.print_error("Interrupted before there was anything to save.")
        return 130


def _dispatch(arguments: Sequence[str]) -> int:
    """Run a subcommand. Each branch imports only what it needs, which keeps the help quick."""
    if "--version" in arguments:
        print(f"palmrun {palmrun.__version__}")
        return 0
    command = arguments[0] if arguments else ""
    rest = arguments[1:]
    if command == "data":
        from palmrun.runner.download import download_data

        return download_data(rest)
    if command == "help":
        return _print_help(rest)
    if "--help" in arguments or "-h" in arguments:
        return _print_help([] if command in ("report", "archive", "paper") else arguments)

    from palmrun.runner import paper, reporting
    from palmrun.runner.launch import launch

    if command == "report":
        return reporting.rebuild_report(rest)
    if command == "archive":
        from palmrun.runner.archive import write_archive

        return write_archive(rest)
    if command == "paper":
        return paper.run_all_experiments(rest)
    code = launch(arguments)
    if not arguments:
        print("That was the default run. `palmrun --help` shows how to use your own data.")
    return code


def _print_help(topics: Sequence[str]) -> int:
    from palmrun.runner.usage import format_help

    with contextlib.suppress(BrokenPipeError):  # as in `palmrun --help | head`
        print(format_help(topics), flush=True)
    return 0
