"""Nonlinear DEIM in JAX: the few coordinates that determine a state on a curved manifold."""

import lazy_loader

# The public names are listed in __init__.pyi. They load on first use, so that `jaxdeim --help`
# does not wait for JAX and the extras stay optional.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"
