"""The tables of a cache, and the steps that bring an older file up to date."""

import json
import sqlite3

from morbdo.execution.digests import sha256

FORMAT = 2
APPLICATION = int.from_bytes(b"MRBD")

_FUNCTIONS = """CREATE TABLE functions (
    id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, version TEXT NOT NULL, fingerprint TEXT,
    inputs TEXT, outputs TEXT NOT NULL, parts TEXT, pointwise INTEGER NOT NULL, folder TEXT, format_1 TEXT)"""
_FILES = """CREATE TABLE files (
    function INTEGER NOT NULL, name TEXT NOT NULL, digest TEXT NOT NULL, log TEXT,
    PRIMARY KEY (function, name))"""
_EVALUATIONS = """CREATE TABLE evaluations (
    function INTEGER NOT NULL, inputs BLOB NOT NULL, outputs BLOB NOT NULL, failure TEXT, limits TEXT,
    checksum INTEGER NOT NULL, extras TEXT, started REAL, seconds REAL,
    PRIMARY KEY (function, inputs)) WITHOUT ROWID"""


def own_version(fingerprint: str, identity: int) -> str:
    """The version that the cache gives to the runs of a function that states none."""
    return "v" + sha256(f"{fingerprint} {identity}")[:7]


def bring_up_to_date(db: sqlite3.Connection, version: int, written: float) -> None:
    """Make the tables of a blank file (`version` 0) or migrate them, within the caller's transaction.

    `written` is when the file was last written.
    """
    if version == 0:
        for statement in (_FUNCTIONS, _FILES, _EVALUATIONS, f"PRAGMA application_id = {APPLICATION}"):
            db.execute(statement)
    elif version == 1:
        _from_format_1(db, written)
    db.execute(f"PRAGMA user_version = {FORMAT}")


def _from_format_1(db: sqlite3.Connection, written: float) -> None:
    """Each function keeps its old fingerprint until it is next met: only then can a new one be taken."""
    old = db.execute("SELECT id, name, fingerprint, tallies, pointwise FROM functions").fetchall()
    for statement in ("DROP TABLE functions", _FUNCTIONS, _FILES):
        db.execute(statement)
    for column in ("extras TEXT", "started REAL", "seconds REAL"):
        db.execute(f"ALTER TABLE evaluations ADD COLUMN {column}")
    for identity, name, fingerprint, left_out, pointwise in old:
        outputs = json.dumps(name.split(", "))
        past = json.dumps({"left_out": json.loads(left_out), "written": written})
        db.execute(
            "INSERT INTO functions VALUES (?, ?, ?, ?, NULL, ?, NULL, ?, NULL, ?)",
            (identity, name, own_version(fingerprint, identity), fingerprint, outputs, pointwise, past),
        )
