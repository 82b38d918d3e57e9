"""The controller. Private; the public interface is the `akooc` package."""
