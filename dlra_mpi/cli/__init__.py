"""The command line and case files."""
