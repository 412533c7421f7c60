"""The cache: each finished run of a slow function, kept in an SQLite file.

A stored run may be served only to the function that made it, with the files that it then read. So runs are
filed under a *namespace*, which is one function in one state.

- `fingerprint` hashes a function's code and all the objects that it can reach, which `contents` reads.
- `matching` finds the namespace with that fingerprint, or with the version that the user has stated.
- `watch` checks that the namespace's files are unchanged, before the first run and after each.
- `entries` serves and stores one function's runs, by way of `store` and `database`.
- `format_1` recognises the functions in a cache of the first format. What it hashes must never change.
"""
