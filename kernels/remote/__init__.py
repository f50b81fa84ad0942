"""Devices in other processes, on Ray. Each is a CPU or CUDA device there, so the kernels are the same."""
