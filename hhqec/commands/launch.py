"""Starting a command: help without heavy imports, and errors without a traceback."""

import gc
import sys
from importlib import import_module

from hhqec.errors import InputError, first_line
from hhqec.interrupts import Interrupted, on_stop_signal, stop_now


def launch(verb: str, usage: str | None, arguments: list[str]) -> None:
    if {"-h", "--help"}.intersection(arguments):
        print(usage)
        return
    on_stop_signal(stop_now)
    try:
        from hhqec.allocator import keep_freed_memory

        keep_freed_memory()
        # A large model is millions of small tuples, which the collector would otherwise walk again and again.
        gc.set_threshold(100_000)
        import_module(f"hhqec.commands.{verb}").main(arguments)
    except InputError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: {first_line(error)}. Check the path, its permissions and the free space.")
    except MemoryError:
        sys.exit("Error: out of memory. Use a smaller problem, model or batch.")
    except Interrupted as stop:
        resumes = " Run the same command again to continue." if verb in ("train", "evaluate") else ""
        print(f"\nStopped by {stop}.{resumes}", file=sys.stderr)
        sys.exit(stop.exit_code)
