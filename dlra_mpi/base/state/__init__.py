"""The ensemble between two steps: its factors or its particles, and their moments."""
