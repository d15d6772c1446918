"""The software that a result depends on."""

import platform
from importlib.metadata import version

_PACKAGES = ("emdx", "jax", "jaxlib", "numpy", "scipy", "pandas", "statsmodels", "formulaic")


def versions() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES} | {"python": platform.python_version()}
