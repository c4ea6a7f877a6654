"""Short records in a checkpoint, each for the price of one sync.

A transaction takes three. So records go into blobs of zeros that have been made beforehand. Filling those
changes nothing of the database's structure, and needs no journal: a write that is cut spoils only itself.
"""

import sqlite3
import struct
import zlib
from typing import Any

_FRAME = struct.Struct("<QI")  # The length of a record, and its checksum.
_RECORDS_PER_BLOB, _LEAST_BYTES, _MOST_BYTES = 256, 2**15, 2**20
LONGEST = 2**28
# An evaluation's begins with the trial; the ledger's `takes` since the state; the duration; and whether it
# timed out, and has constraints.
HEAD = struct.Struct("<qqd??")


def exist(database: sqlite3.Connection) -> bool:
    return bool(database.execute("SELECT 1 FROM sqlite_master WHERE name = 'records'").fetchone())


def framed(records: list[bytes]) -> bytes:
    return b"".join(_FRAME.pack(len(record), zlib.crc32(record)) + record for record in records)


def new_blob(database: sqlite3.Connection, needed: int) -> tuple[int, int]:
    """Its row and its size."""
    size = max(min(_RECORDS_PER_BLOB * needed, _MOST_BYTES), _LEAST_BYTES, needed)
    database.execute("CREATE TABLE IF NOT EXISTS records (data BLOB)")
    return int(database.execute("INSERT INTO records VALUES (zeroblob(?))", (size,)).lastrowid or 0), size


def _record_at(blob: bytes, start: int) -> bytes | None:
    if start + _FRAME.size > len(blob):
        return None
    length, checksum = _FRAME.unpack_from(blob, start)
    record = blob[start + _FRAME.size : start + _FRAME.size + length]
    return record if length and len(record) == length and zlib.crc32(record) == checksum else None


def blobs(database: sqlite3.Connection) -> list[Any]:
    """Those that there are as it begins, since a run may be adding more."""
    query = "SELECT data FROM records WHERE rowid <= (SELECT max(rowid) FROM records) ORDER BY rowid"
    return [blob for (blob,) in database.execute(query)] if exist(database) else []


def within(blobs: list[Any]) -> list[bytes]:
    """The last may have been cut by a crash, and is then left out. Damage to any other raises."""
    records, broken = [], False
    for blob in blobs:
        if broken or not isinstance(blob, bytes):
            raise ValueError("a record's checksum does not match")
        start = 0
        while (record := _record_at(blob, start)) is not None:
            records.append(record)
            start += _FRAME.size + len(record)
        end = len(blob.rstrip(b"\0"))
        broken = end > start
        if any(_record_at(blob, later) for later in range(start + 1, min(end, start + _MOST_BYTES))):
            raise ValueError("a record's checksum does not match")
    return records
