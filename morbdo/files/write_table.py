"""Moved to morbdo.tables."""

from morbdo.tables.columns import *  # noqa: F403
from morbdo.tables.write_csv import *  # noqa: F403
