"""The `boxmin` command."""

import signal
import sys

from ._core import run_command


def main() -> int:
    """Runs the command on the process's arguments, and returns its exit status."""
    # Python's handler would not run until the command had ended. A solve sets its own.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return run_command(["boxmin", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
