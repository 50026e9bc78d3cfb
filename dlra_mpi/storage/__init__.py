"""The storage layer: snapshots, the run file and the folder that holds them."""
