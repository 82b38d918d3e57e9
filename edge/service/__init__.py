"""Running as a service: watchdogs, scheduling, and the observers of each cycle."""
