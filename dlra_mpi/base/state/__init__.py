"""The ensemble between two steps: its particles, in low rank or in full, and their moments."""
