"""A file for each command. Each takes what its command takes, and writes the same files."""
