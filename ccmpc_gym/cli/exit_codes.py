"""The exit codes of the `ccmpc-gym` command."""

SUCCESS = 0
UNEXPECTED_ERROR = 1
BAD_INPUT = 2  # as argparse exits for a wrong option
INTERRUPTED = 130  # as a shell reports Ctrl-C: 128 + SIGINT
