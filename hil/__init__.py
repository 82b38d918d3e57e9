"""The bench. Private; the public interface is `akooc.bench`."""
