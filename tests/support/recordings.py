"""Recordings written as other tools write them."""

import io
import json
import tarfile
import tempfile
from pathlib import Path

import h5py
import numpy as np

from ota.pipeline.analyze import Analysis, plan_for
from ota.recordings.reader import open_recording
from ota.recordings.recording import Hints


def interleave(samples, datatype="cf32_le"):
    """Return the bytes of samples[channel, sample] in a SigMF type, with full scale 1."""
    kind, bits = datatype[1], int(datatype[2:].split("_")[0])
    values = np.stack([samples.real.T, samples.imag.T], axis=-1).astype(float)
    if kind != "f":
        values = np.round((values + (kind == "u")) * 2.0 ** (bits - 1))
    return values.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tobytes()


def write_sigmf(path, samples, rate=1e6, datatype="cf32_le", captures=({"sample_start": 0},), **more):
    def core(fields):
        return {f"core:{key}": value for key, value in fields.items()}

    overall = {"datatype": datatype, "sample_rate": rate, "num_channels": len(samples), "version": "1.2.0"}
    document = {"global": core(overall | more), "captures": list(map(core, captures)), "annotations": []}
    path.with_suffix(".sigmf-data").write_bytes(interleave(samples, datatype))
    path.with_suffix(".sigmf-meta").write_text(json.dumps(document))
    return path.with_suffix(".sigmf-meta")


def write_tar(path, members, mode="w"):
    """`members` maps a name to bytes, or to text for a link's target."""
    with tarfile.open(path, mode) as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            if isinstance(content, str):
                entry.type, entry.linkname, content = tarfile.SYMTYPE, content, b""
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return path


def write_mat73(path, **variables):
    """MATLAB's layout: a text block before the HDF5, axes reversed, and complex values as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.ascontiguousarray(np.atleast_2d(value).T)
            if np.iscomplexobj(value):
                value = value.view([("real", value.real.dtype), ("imag", value.real.dtype)])
            file.create_dataset(name, data=value, compression="gzip").attrs["MATLAB_class"] = b"double"
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def noise(shape, seed=0):
    """Return complex Gaussian samples of unit power."""
    rng = np.random.default_rng(seed)
    return ((rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)).astype(np.complex64)


def turned(samples, hertz, rate):
    return (samples * np.exp(2j * np.pi * hertz / rate * np.arange(samples.shape[1]))).astype(np.complex64)


def at_rate(samples, rate, new_rate):
    """Resample by the FFT, unlike the project's resampler. The length must convert exactly."""
    count = samples.shape[1] * new_rate / rate
    assert count == round(count)
    half = min(samples.shape[1], round(count)) // 2
    spectrum, wider = np.fft.fft(samples), np.zeros((len(samples), round(count)), complex)
    wider[:, :half], wider[:, -half:] = spectrum[:, :half], spectrum[:, -half:]
    return (np.fft.ifft(wider) * new_rate / rate).astype(np.complex64)


def analyzed(path, experiment=None, overrides=(), conjugate=False, skip_nans=False, **hints):
    """Return the summary and the slots of an analysis, sparing the time that its report takes."""
    folder = Path(tempfile.mkdtemp(dir=path.parent))
    with open_recording(path, Hints(**hints)) as recording:
        Analysis(recording, plan_for(recording, experiment, overrides), conjugate, skip_nans).store(folder)
    lines = (folder / "slots.jsonl").read_text().splitlines()
    return json.loads((folder / "summary.json").read_text()), list(map(json.loads, lines))
