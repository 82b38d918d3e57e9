"""Judging a run against its scenario."""
