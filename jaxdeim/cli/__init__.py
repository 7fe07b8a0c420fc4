"""The command line. Nothing heavy is imported until the arguments are known to be good."""

import io
import sys
import warnings
from collections.abc import Sequence

from jaxdeim.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command; a failure prints one message and returns non-zero."""
    args = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # names may hold what the terminal cannot show
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        import jax

        from jaxdeim.cli import demo, reconstruct, select

        command = {"demo": demo, "reconstruct": reconstruct, "select": select}[args.command]
        with (
            jax.enable_x64(jax.default_backend() != "tpu"),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", UserWarning)
            command.run(args)
    except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
        print(f"jaxdeim: error: {error or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"jaxdeim: warning: {message}", file=sys.stderr)
    return 0
