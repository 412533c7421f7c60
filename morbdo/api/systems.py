"""The option ``system=`` of the functions that judge given designs."""

from typing import Any

from morbdo import checks
from morbdo.api.results import Front


def as_system(system: Any, designs: Any) -> bool:
    """By default, as the front that the designs come from was solved."""
    if system is None:
        return isinstance(designs, Front) and bool(designs.settings.get("system"))
    return checks.flag(system, "system")
