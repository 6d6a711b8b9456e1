"""Messages and sockets between robots and operators."""
