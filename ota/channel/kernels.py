"""The loopback's inner loops. Arrays of float32 hold real and imaginary parts in turn."""

import numpy as np

from ota.arrays import Complex, Real
from ota.dsp.kernel import kernel

_kernel = kernel(fastmath=True, error_model="numpy")
f32, u64 = np.float32, np.uint64


@_kernel
def add_noise(samples: Real, key: np.uint64, start: int, deviation: float) -> None:
    """Add complex Gaussian noise that depends only on the key and the sample's number.

    SplitMix64 hashes the number and Box-Muller shapes it, with series for the logarithm and the sine so that
    the loop is vectorized.
    """
    scale = f32(deviation)
    for n in range(len(samples) // 2):
        bits = key + u64(start + n) * u64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> u64(30))) * u64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
        bits ^= bits >> u64(31)

        uniform = f32(f32(np.int32(bits >> u64(33))) + f32(0.5))
        pattern = f32(uniform).view(np.int32)
        exponent = np.int32(np.int32(pattern - 0x3F3504F3) >> 23)
        mantissa = np.int32(pattern - (exponent << 23)).view(np.float32)
        z = (mantissa - f32(1)) / (mantissa + f32(1))
        zz = z * z
        log_mantissa = z * (f32(2) + zz * (f32(2 / 3) + zz * (f32(2 / 5) + zz * f32(2 / 7))))
        radius = scale * np.sqrt(abs(f32(np.int32(31 - exponent)) * f32(np.log(2)) - log_mantissa))

        half = f32(np.int32(bits)) * f32(np.pi / 2**32)
        hh = half * half
        sine = half * (
            f32(1) + hh * (f32(-1 / 6) + hh * (f32(1 / 120) + hh * (f32(-1 / 5040) + hh * f32(1 / 362880))))
        )
        cosine = f32(1) + hh * (f32(-1 / 2) + hh * (f32(1 / 24) + hh * (f32(-1 / 720) + hh * f32(1 / 41400))))
        samples[2 * n] += radius * (f32(1) - f32(2) * sine * sine)
        samples[2 * n + 1] += radius * f32(2) * sine * cosine


@_kernel
def resample(x: Real, position: float, step: float, run: int, table: Real, out: Real) -> None:
    """Interpolate x at position + n step, with one row of the table [phase, tap] for each run of samples."""
    count, taps = out.shape[1] // 2, table.shape[1]
    for antenna in range(len(x)):
        for first in range(0, count, run):
            length = min(run, count - first)
            middle = (length - 1) / 2
            at = position + (first + middle) * step - middle
            whole = int(at)
            weights = table[int((at - whole) * (len(table) - 1) + 0.5)]
            target = out[antenna, 2 * first : 2 * (first + length)]
            target[:] = 0
            for tap in range(0, taps, 2):
                source = x[antenna, 2 * (whole + 1 - taps // 2 + tap) :]
                early, late = weights[tap], weights[tap + 1]
                for i in range(2 * length):
                    target[i] += early * source[i] + late * source[i + 2]


@_kernel
def mix(cubics: Real, times: Real, spectra: Complex, first: int, out: Complex) -> None:
    """Set out[edge, first + block, rx] to the sum over tx of a response times spectra[tx, first + block].

    Responses are cubics in times[edge, block], with coefficients [tx, power, rx, real or imaginary, bin].
    Real and imaginary parts lie apart, so that the inner loop needs no shuffles.
    """
    senders, _, hearers, _, size = cubics.shape
    edges, blocks = times.shape
    parts, real, imag = np.empty((blocks, senders, 2, size), f32), np.empty(size, f32), np.empty(size, f32)
    for block in range(blocks):
        for tx in range(senders):
            spectrum, x = spectra[tx, first + block], parts[block, tx]
            for k in range(size):
                x[0, k], x[1, k] = spectrum[k].real, spectrum[k].imag
    for rx in range(hearers):
        for block in range(blocks):
            for edge in range(edges):
                t = times[edge, block]
                real[:], imag[:] = 0, 0
                for tx in range(senders):
                    a, b, c, d = cubics[tx, 0, rx], cubics[tx, 1, rx], cubics[tx, 2, rx], cubics[tx, 3, rx]
                    x = parts[block, tx]
                    for k in range(size):
                        h_real = a[0, k] + t * (b[0, k] + t * (c[0, k] + t * d[0, k]))
                        h_imag = a[1, k] + t * (b[1, k] + t * (c[1, k] + t * d[1, k]))
                        x_real, x_imag = x[0, k], x[1, k]
                        real[k] += h_real * x_real - h_imag * x_imag
                        imag[k] += h_real * x_imag + h_imag * x_real
                total = out[edge, first + block, rx].view(f32)
                for k in range(size):
                    total[2 * k], total[2 * k + 1] = real[k], imag[k]


@_kernel
def join(blocks: Complex, out: Real) -> None:
    """Line up the valid ends of blocks [edge, block, rx, sample], fading from one edge to the other."""
    edges, count, antennas, size = blocks.shape
    hop = -(-out.shape[1] // (2 * count))
    ramp = (np.arange(2 * hop) // 2 / hop).astype(np.float32)
    for rx in range(antennas):
        for block in range(count):
            target = out[rx, 2 * hop * block : 2 * hop * (block + 1)]
            early = blocks[0, block, rx, size - hop :].view(np.float32)
            late = blocks[edges - 1, block, rx, size - hop :].view(np.float32)
            for i in range(len(target)):
                target[i] = early[i] + ramp[i] * (late[i] - early[i])
