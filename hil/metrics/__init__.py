"""Figures of merit, which scenarios put limits on."""
