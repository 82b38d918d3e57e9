"""ANDES as the plant. It is under the GPL, and only this folder imports it."""
