"""The wire: C37.118 and Modbus. Private; the public interface is the `akooc` package."""
