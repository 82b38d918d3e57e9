"""One module for each `akooc-hil` command."""
