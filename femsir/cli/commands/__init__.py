"""One module for each command, or for a few that are alike.

Each has ``register(commands)``, which adds its parsers and sets their ``execute``, and a ``RANK`` for its place in the
help. All are imported for ``--help``, so they import numerical libraries only inside ``execute``.
"""
