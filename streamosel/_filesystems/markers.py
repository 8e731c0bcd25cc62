"""The two files that tell a finished store from an unfinished one.

An object store cannot rename a folder, so it must copy and remove these in a safe order.
"""

METADATA = "zarr.json"
JOURNAL = "unfinished.json"
