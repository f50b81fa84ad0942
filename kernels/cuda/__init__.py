"""NVIDIA GPUs. Only ``detect`` is imported unless one is to be used."""
