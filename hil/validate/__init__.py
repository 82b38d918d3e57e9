"""Validating one site: the tests that follow from its plant, its margins, and the answer."""
