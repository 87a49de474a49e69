"""One controller and its recording, on any clock."""
