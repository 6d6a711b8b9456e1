"""What `fieldflock path info` finds out about a file, in words and as a picture."""
