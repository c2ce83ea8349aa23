"""Devices, processes, threads and the compilation cache."""
