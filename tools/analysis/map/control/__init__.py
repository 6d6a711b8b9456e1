"""What `fieldflock map --control` adds: orders, heartbeats and previews of dropped files."""
