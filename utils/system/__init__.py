"""Devices, drivers, locks, memory, files and the terminal."""
