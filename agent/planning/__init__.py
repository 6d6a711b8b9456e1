"""Planning ahead of a job: pure functions of routes and profiles."""
