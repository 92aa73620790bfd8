"""The command line. It holds no mechanics, and loads none until a command needs it."""

import sys


def main() -> None:
    """Run the `rmmfit` command. Threads and memory are set up first, since NumPy reads its settings on import."""
    try:
        from rmmfit.runtime.resources import keep_freed_memory, start_single_threaded, with_room_for_frames

        start_single_threaded()
        keep_freed_memory()
        sys.exit(with_room_for_frames(_run))
    except KeyboardInterrupt:
        sys.exit(130)


def _run() -> int:
    """Load the commands, run the one on the command line, and return its exit code."""
    from rmmfit.cli.commands import app
    from rmmfit.cli.guard import guarded

    return guarded(lambda: app(prog_name="rmmfit"))
