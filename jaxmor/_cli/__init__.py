"""The `jaxmor` command. `app` declares it without importing JAX; the other modules do the work."""

import sys
import warnings

from .._errors import JaxmorError
from .app import app
from .options import in_shell_terms


def main(arguments: list[str] | None = None) -> None:
    """Run the command and exit. A user's mistake gives one message and no traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxmor")
        except (JaxmorError, MemoryError) as error:
            message = in_shell_terms(error)
            print(f"error: {message or 'There is not enough memory.'}", file=sys.stderr)
            sys.exit(1)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {in_shell_terms(message)}", file=sys.stderr)
