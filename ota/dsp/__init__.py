"""Signal processing that knows nothing of NR: compiled kernels, SIMD, the FFT and resampling."""
