"""Suggestions for a name that was mistyped."""

import difflib
from collections.abc import Iterable


def nearest(word: str, choices: Iterable[str]) -> str:
    """The end of a message, "; did you mean 'x'?", or nothing if no choice is close."""
    by_folded = {choice.casefold(): choice for choice in choices}
    folded = word[:200].strip().casefold()
    # A key that lacks its unit is no close match, but is the likeliest slip.
    close = difflib.get_close_matches(folded, by_folded, n=1) or [c for c in by_folded if c.startswith(f"{folded}_")]
    return f"; did you mean '{by_folded[close[0]]}'?" if close else ""
