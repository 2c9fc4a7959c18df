"""The `jaxmor` command. `app` declares it without importing JAX; the other modules do the work."""

import gc
import os
import sys
import warnings

from .._errors import JaxmorError
from .app import OWN_PROCESS, app
from .options import in_shell_terms

_GC_THRESHOLDS = 50_000, 20, 20  # far above Python's own: fewer collections, for a little memory


def main(arguments: list[str] | None = None) -> None:
    """Run the command and exit. A user's mistake gives one message and no traceback."""
    if own_process := arguments is None:
        # Garbage collection and source locations would take a fifth of importing and tracing.
        gc.set_threshold(*_GC_THRESHOLDS)
        os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxmor", obj=OWN_PROCESS if own_process else None)
        except (JaxmorError, MemoryError) as error:
            message = in_shell_terms(error)
            print(f"error: {message or 'There is not enough memory.'}", file=sys.stderr)
            sys.exit(1)
        except RuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):  # XLA's MemoryError
                raise
            print("error: There is not enough memory. Ask for less at once.", file=sys.stderr)
            sys.exit(1)
        finally:
            if own_process:
                gc.freeze()  # or Python would search all of JAX for garbage as it exits


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {in_shell_terms(message)}", file=sys.stderr)
