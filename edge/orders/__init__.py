"""How an operator's orders reach the cycle: the local socket, the SCADA server, and the file that keeps them."""
