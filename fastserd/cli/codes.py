"""The exit codes of the command, other than 0 for success."""

FAILED = 1  # a fit or a solve did not converge
BAD_INPUT = 2
INTERRUPTED = 130  # 128 + SIGINT, as shells report it
BROKEN_PIPE = 141  # 128 + SIGPIPE
