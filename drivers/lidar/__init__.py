"""The Velodyne VLP-16."""
