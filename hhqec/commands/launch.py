"""Starting a command: help without heavy imports, and errors without a traceback."""

import gc
import re
import sys
from importlib import import_module

from hhqec.base.allocator import tune_process
from hhqec.base.errors import InputError, first_line
from hhqec.base.interrupts import Interrupted, on_stop_signal, stop_now

_NO_MEMORY = "OutOfMemory|out of memory|can't allocate memory|not enough memory|ALLOC_FAILED"


def launch(verb: str, usage: str | None, arguments: list[str]) -> None:
    try:
        if {"-h", "--help"}.intersection(arguments):
            print(usage)
            # Only the help for a model's own keys has to load torch.
            for name in (word.removeprefix("model=") for word in arguments if word.startswith("model=")):
                print(import_module("hhqec.training.presets").model_help(name))
            return
        on_stop_signal(stop_now)
        tune_process()
        import_module(f"hhqec.commands.{verb}").main(arguments)
    except InputError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: {first_line(error)}. Check the path, its permissions and the free space.")
    except (MemoryError, RuntimeError) as error:
        # torch has its own errors for this, on a GPU and on a CPU.
        if not isinstance(error, MemoryError) and not re.search(_NO_MEMORY, f"{type(error).__name__} {error}"):
            raise
        where = " on the GPU" if re.search("CUDA|CUBLAS|CUDNN", str(error)) else ""
        sys.exit(f"Error: out of memory{where}. Use a smaller problem, model or trainer.batch_size.")
    except Interrupted as stop:
        resumes = " Run the same command again to continue." if verb in ("train", "evaluate") else ""
        print(f"\nStopped by {stop}.{resumes}", file=sys.stderr)
        sys.exit(stop.exit_code)
    finally:
        # Python would otherwise spend a second on collecting torch's own objects as it exits.
        gc.freeze()
