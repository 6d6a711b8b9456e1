"""Working beside other robots: who is there, keeping clear of them, and holding a shape."""
