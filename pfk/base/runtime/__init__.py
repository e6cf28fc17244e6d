"""Support for running the mathematics: devices, threads, limits, progress and files."""
