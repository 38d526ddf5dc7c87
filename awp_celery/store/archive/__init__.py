"""The archive: a folder or a bucket to which ended runs move, so that Redis holds only what is alive.

A tree of runs moves whole, as one object. Redis keeps a bookmark, by which its root is listed and found. The other
parts of the store read Redis first and turn to the archive when they miss, so a living run pays nothing for it.

A move is write, verify, then delete. Only the script that commits it changes the run, and only if the run is as it
was when the move began. A restore writes the keys back beside the bookmark, and replaces that last. So
wherever a process dies, one whole copy is in force, and Redis knows of the other and has it removed.

Read `lua/lib/archive.lua` first: it has the bookmark and the life of an object. Then:

    storage.py     reads and writes objects in a folder; `bucket.py` does so in S3
    packing.py     the format of an object, which docs/reference/archive.md describes
    reading.py     finds an archived run, reads it without writing to Redis, and deletes it
    moving.py      the moves into the archive, which `fleet/duties/archiver.py` drives
    restoring.py   writes a tree back to Redis, for `retry`
"""
