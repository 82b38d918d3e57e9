"""The wall clock: the plant behind real sockets and serial lines, with the controller in another process."""
