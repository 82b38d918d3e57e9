"""One stream's frames in order: each data frame is read with the configuration that came last."""

from firmware_bridge.c37118.configuration import Fragments, decode_configuration
from firmware_bridge.c37118.data import DataCodec
from firmware_bridge.c37118.envelope import FrameType, body_of, stream_id_of, type_of
from firmware_bridge.c37118.frames import Configuration


class StreamState:
    """Holds the codec for a stream's data frames."""

    def __init__(self) -> None:
        self.codec: DataCodec | None = None
        self._fragments = Fragments()
        self._cfg2: Configuration | None = None
        self._from_cfg3 = False

    def configure(self, frame: bytes) -> bool:
        """Take a frame and tell whether it completed a configuration. Raises FrameError for a malformed one.

        CFG-1 lists what a device could send, not what it sends, so it counts for nothing.
        """
        kind = type_of(frame)
        cfg3 = kind == FrameType.CFG3
        body = self._fragments.add(frame) if cfg3 else body_of(frame) if kind == FrameType.CFG2 else None
        if body is None:
            return False
        configuration = decode_configuration(stream_id_of(frame), body, cfg3=cfg3)
        if not cfg3:
            repeated, self._cfg2 = configuration == self._cfg2, configuration
            if repeated and self._from_cfg3:  # a device that sends both kinds in turn has changed nothing
                return True
        if self.codec is None or configuration != self.codec.configuration:
            self.codec = DataCodec(configuration)
        self._from_cfg3 = cfg3
        return True
