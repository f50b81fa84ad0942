"""Arrays in, arrays out: the regex compiler, CPU and CUDA kernels, devices. Knows nothing of MongoDB."""
