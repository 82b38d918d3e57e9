"""Recording cycles to disk, and replaying them."""
