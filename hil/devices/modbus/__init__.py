"""The connections and lines that carry Modbus to the emulated devices, on either clock."""
