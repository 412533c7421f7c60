"""Moved to morbdo.tables."""

from morbdo.tables.read import Rows as Rows
