"""The site file's tables for running as a service."""

from firmware_bridge.files.toml import Section


class RecorderSettings(Section):
    directory: str


class StatusSettings(Section):
    listen: str = "127.0.0.1:9480"


class ProcessSettings(Section):
    priority: int | None = None
