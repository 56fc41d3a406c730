"""Energy systems and published studies, built on the public interface of eqlib."""

from importlib import import_module
from typing import Any

__all__ = ["from_pypsa", "run_pypsa", "to_pypsa"]


def __getattr__(name: str) -> Any:
    """On first use, so that importing one device does not import a study."""
    if name in __all__:
        return getattr(import_module("eqmodels.studies.nodal_market.pypsa_network"), name)
    raise AttributeError(f"module 'eqmodels' has no attribute '{name}'")
