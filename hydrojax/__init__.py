"""hydrojax: a differentiable simulator of water distribution networks."""

import os
import sys

import lazy_loader

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

# The public names stand in `__init__.pyi`. They load on first use, so that the command can print
# its help without importing JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
