"""Optional dependencies."""

from importlib import import_module
from types import ModuleType


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra of the package brings it."""
    try:
        return import_module(module)
    except (ImportError, OSError) as error:
        raise ImportError(
            f'{purpose} needs {module}, which could not be loaded ({error}). '
            f'Install the extra from the checkout: pip install ".[{extra}]"'
        ) from error
