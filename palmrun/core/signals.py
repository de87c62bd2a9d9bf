"""The signals that ask palmrun to save its work and exit."""

import signal


def stop_signals() -> list[signal.Signals]:
    """Return SIGINT, SIGTERM, and the SIGHUP of a closed terminal unless `nohup` ignores it."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    return numbers


def job_signals() -> list[signal.Signals]:
    """Return `stop_signals`, and SIGUSR2, with which submitit warns of a time limit."""
    numbers = stop_signals()
    if hasattr(signal, "SIGUSR2"):
        numbers.append(signal.SIGUSR2)
    return numbers
