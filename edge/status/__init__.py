"""What the operator sees: the status page, metrics and health."""
