"""Scans on NVIDIA GPUs. Imported only when a CUDA device is wanted."""
