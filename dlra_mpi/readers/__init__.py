"""Readers of the files that users bring. Everything here is local to a process."""
