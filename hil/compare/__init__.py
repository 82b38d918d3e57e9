"""Controllers side by side, on the same scenarios and seeds."""
