"""The command line. Nothing heavy is imported until the arguments are known to be good."""

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from jaxdeim.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command; a failure prints one message and returns non-zero."""
    args = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Names may hold what a terminal cannot show.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        import jax

        _keep_compiled_programs(not args.no_cache)
        command = importlib.import_module(f"jaxdeim.cli.{args.command}")
        # Asking for the backend would claim the device, which the processes of `bench` need.
        in_double = args.command != "bench" and jax.default_backend() != "tpu"
        with jax.enable_x64(in_double), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
            command.run(args)
    except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
        print(f"jaxdeim: error: {error or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"jaxdeim: warning: {message}", file=sys.stderr)
    return 0


def _keep_compiled_programs(wanted: bool) -> None:
    """In the user's cache folder, unless JAX was already given one."""
    import jax
    import platformdirs

    if not wanted or os.environ.get("JAXDEIM_NO_CACHE"):
        jax.config.update("jax_enable_compilation_cache", False)
    elif jax.config.values["jax_compilation_cache_dir"] is None:
        folder = Path(platformdirs.user_cache_dir("jaxdeim"), "compiled")
        try:
            # The programs in it will be run, so only this user may write there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return  # A read-only home costs only time.
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
