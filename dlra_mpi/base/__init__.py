"""The base layer: processes, partition, parallel QR, moments and keyed random numbers."""
