"""`fastserd compile`: fill the compile cache. Start with `command.py`.

- `command`: the parser, and the checks that the cache can be written and has been.
- `problems`: generated problems that together call every kernel.
"""
