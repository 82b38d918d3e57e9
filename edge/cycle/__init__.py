"""The one step, its result, and when it runs."""
