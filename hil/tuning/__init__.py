"""Gains for the rival laws: the search that finds them and the files that keep them."""

from hil.tuning.file import tuned_options

__all__ = ["tuned_options"]
