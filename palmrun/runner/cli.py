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
    with contextlib.suppress(AttributeError):  # a file's name must not break the summary
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    environment.adapt()
    environment.collect_garbage_rarely()
    code = run(sys.argv[1:])
    gc.freeze()  # the last collection would walk every module that was loaded
    if code == 130:  # all is saved, and Python would wait for any kernel that was left running
        sys.stdout.flush()
        os._exit(code)
    sys.exit(code)


def run(arguments: Sequence[str]) -> int:
    """Return 0 when done, 1 if diverged or failed, 2 for bad input and 130 if interrupted."""
    try:
        if "--version" in arguments:
            print(f"palmrun {palmrun.__version__}")
            return 0
        # Each branch imports only what it needs, which keeps the help quick.
        command, rest = (arguments[0], arguments[1:]) if arguments else ("", [])
        if command == "data":
            from palmrun.runner.download import download

            return download(rest)
        if command == "help" or "--help" in arguments or "-h" in arguments:
            from palmrun.runner.usage import usage

            with contextlib.suppress(BrokenPipeError):  # as in `palmrun --help | head`
                print(
                    usage(
                        {"help": rest, "report": [], "archive": [], "paper": []}.get(
                            command, arguments
                        )
                    )
                )
                sys.stdout.flush()
            return 0
        from palmrun.runner import publish
        from palmrun.runner.launch import launch

        if command == "report":
            return publish.rebuild(rest)
        if command == "archive":
            from palmrun.runner.archive import archive

            return archive(rest)
        if command == "paper":
            return publish.paper(rest, launch)
        code = launch(arguments)
        if not arguments:
            print("That was the default run. `palmrun --help` shows how to use your own data.")
        return code
    except InputError as error:
        terminal.complain(str(error))
        return 2
    except KeyboardInterrupt:
        terminal.complain("Interrupted, before there was anything to save.")
        return 130
