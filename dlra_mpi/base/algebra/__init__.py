"""Factorisations of long vectors that are shared out over the processes."""
