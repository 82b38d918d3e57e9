"""One module for each `akooc` command."""
