"""Scenario files, and the site file that follows from one."""
