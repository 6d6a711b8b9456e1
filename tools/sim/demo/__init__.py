"""What `fieldflock demo` runs."""
