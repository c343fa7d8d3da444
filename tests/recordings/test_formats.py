import json
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io
import sigmf

from ota.recordings.reader import open_recording
from ota.recordings.recording import Hints, Segment
from ota.recordings.stream import read_blocks
from tests.support.recordings import interleave, noise, write_mat73, write_sigmf, write_tar

SAMPLES = (np.round(noise((2, 300)) * 24) / 128).astype(np.complex64)
"""Exact in every sample type."""
TYPES = [f"c{kind}_{order}" for kind in ("f32", "f64", "i32", "i16", "u32", "u16") for order in ("le", "be")]


def read(paths, **hints):
    with open_recording(paths, Hints(**hints)) as recording:
        blocks = read_blocks(recording, recording.segments, 77)
        return np.concatenate([block.samples for block in blocks], axis=1), recording


def assert_reads(paths, rate=1e6, expected=SAMPLES, **hints):
    samples, recording = read(paths, **hints)
    np.testing.assert_array_equal(samples, expected, strict=True)
    assert recording.rate_hz == rate
    return recording


@pytest.mark.parametrize("datatype", [*TYPES, "ci8", "cu8"])
def test_every_complex_sigmf_type(tmp_path, datatype):
    path = write_sigmf(tmp_path / "x", SAMPLES, datatype=datatype)
    assert not assert_reads(path).notes
    np.testing.assert_array_equal(sigmf.fromfile(path).read_samples().T, SAMPLES)


def test_any_name_of_a_recording_leads_to_it(tmp_path):
    meta = write_sigmf(tmp_path / "x", SAMPLES)
    for name in (tmp_path, tmp_path / "x", tmp_path / "x.sigmf-data", [tmp_path / "x.sigmf-data", meta]):
        assert_reads(name)


@pytest.mark.parametrize("name", ["x.sigmf", "x.sigmf.gz", "x.sigmf.xz", "x.sigmf.zip"])
def test_archives(tmp_path, name):
    write_sigmf(tmp_path / "x", SAMPLES)
    members = {f"x/{path.name}": path.read_bytes() for path in tmp_path.iterdir()}
    if name.endswith("zip"):
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            for member in members.items():
                archive.writestr(*member)
    else:
        write_tar(tmp_path / name, members | {"x/._x.sigmf-meta": b"macOS"}, "w:" + name[8:])
    assert_reads(tmp_path / name)


def test_an_archive_made_by_the_sigmf_library(tmp_path):
    sigmf.fromfile(write_sigmf(tmp_path / "x", SAMPLES)).archive(str(tmp_path / "packed.sigmf"))
    assert_reads(tmp_path / "packed.sigmf")


def test_a_collection_is_a_channel_from_each_recording(tmp_path):
    for name, channel in zip("ab", SAMPLES, strict=True):
        write_sigmf(tmp_path / name, channel[None])
    streams = {"core:streams": [{"name": "a", "hash": ""}, ["b", ""]]}
    (tmp_path / "both.sigmf-collection").write_text(json.dumps({"collection": streams}))
    assert_reads(tmp_path / "both.sigmf-collection")


@pytest.mark.parametrize(
    "text",
    [
        '{"global": {"core:datatype": "CF32_LE", "core:sample_rate": "1e6", "core:num_channels": 2.0}}',
        '{"Global": {"datatype": "fc32", "sample_rate": "1 MHz", "num_channels": "2",}, "captures": [],}',
        '// mine\n{"datatype": "cf32", "sample_rate": 1e6, "license": "a://b", "num_channels": 2}',
        '{"core:datatype": "cf32", "core:num_channels": 2, "captures": {"core:sample_rate": 1000000}}',
        '\ufeff{"global": {"core:datatype": "cf32_le", "core:sample_rate": 1e6, "core:num_channels": 2,'
        ' "core:dataset": "renamed.bin", "x:y": NaN}, "captures": null}',
    ],
)
def test_metadata_a_little_off_the_specification(tmp_path, text):
    write_sigmf(tmp_path / "x", SAMPLES).write_text(text, encoding="utf-8")
    assert_reads(tmp_path / "x")


def test_options_stand_in_for_missing_metadata(tmp_path):
    write_sigmf(tmp_path / "x", SAMPLES, datatype="ci16_be").unlink()
    assert_reads(tmp_path / "x.sigmf-data", sample_type="ci16_be", rate_hz=1e6, channels=2)


def test_headers_and_trailer_of_a_non_conforming_data_set(tmp_path):
    captures = [{"sample_start": 50, "header_bytes": 7}, {"sample_start": 150, "header_bytes": 3}]
    path = write_sigmf(
        tmp_path / "x", SAMPLES, captures=captures, dataset="x.dat", trailing_bytes=5, offset=50
    )
    data = b"header!" + interleave(SAMPLES[:, :100]) + b"two" + interleave(SAMPLES[:, 100:]) + b"trail"
    (tmp_path / "x.dat").write_bytes(data)
    assert not assert_reads(path).notes


def test_capture_segments(tmp_path):
    captures = [
        {"sample_start": 0, "global_index": 5000, "frequency": 1e9},
        {"sample_start": 100, "global_index": 5130},
        {"sample_start": 250, "frequency": 2e9},
        {"sample_start": 200},
    ]
    assert assert_reads(write_sigmf(tmp_path / "x", SAMPLES, captures=captures)).segments == (
        Segment(0, 100, 0, 1e9),
        Segment(100, 100, 130, 1e9),
        Segment(200, 50, 230, 1e9, "unstated"),
        Segment(250, 50, 280, 2e9, "gap"),
    )


@pytest.mark.parametrize(
    ("name", "datatype", "hints"),
    [
        ("x.cfile", "cf32_le", {}),
        ("x.sc16", "ci16_le", {}),
        ("x.cu8", "cu8", {}),
        ("usrp_samples.dat", "ci16_le", {"sample_type": "short"}),
        ("no_extension", "cf32_le", {}),
    ],
)
def test_raw_files(tmp_path, name, datatype, hints):
    (tmp_path / name).write_bytes(interleave(SAMPLES, datatype))
    assert_reads(tmp_path / name, rate=None, channels=2, **hints)


def test_one_file_for_each_channel(tmp_path):
    paths = [tmp_path / "usrp.00.fc32", tmp_path / "usrp.01.fc32"]
    paths[0].write_bytes(interleave(SAMPLES[:1]) + bytes(80))
    paths[1].write_bytes(interleave(SAMPLES[1:]))
    assert "300 to 310 samples" in assert_reads(paths, rate=None).notes[0]
    assert_reads(paths, rate=None, channels=2)


@pytest.mark.parametrize("dtype", ["<c8", ">c8", "<c16"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("transposed", [False, True])
def test_npy(tmp_path, dtype, order, transposed):
    np.save(tmp_path / "x.npy", (SAMPLES.T if transposed else SAMPLES).astype(dtype, order=order))
    assert_reads(tmp_path / "x.npy", rate=None)


def test_npy_of_integer_pairs(tmp_path):
    np.save(
        tmp_path / "x.npy", np.frombuffer(interleave(SAMPLES[:1], "ci16_le"), [("re", "<i2"), ("im", "<i2")])
    )
    assert_reads(tmp_path / "x.npy", rate=None, expected=SAMPLES[:1])


def write_variables(path, version, **variables):
    if version == "7.3":
        return write_mat73(path.with_suffix(".mat"), **variables)
    if version == "npz":
        np.savez_compressed(path.with_suffix(".npz"), **variables)
        return path.with_suffix(".npz")
    scipy.io.savemat(
        path.with_suffix(".mat"), variables, format=min(version, "5"), do_compression=version == "7"
    )
    return path.with_suffix(".mat")


@pytest.mark.parametrize("version", ["4", "5", "7", "7.3", "npz"])
@pytest.mark.parametrize(
    "stored", [SAMPLES, SAMPLES.T.astype(complex), SAMPLES[0], SAMPLES[:1].T], ids=np.shape
)
def test_files_of_variables(tmp_path, version, stored):
    path = write_variables(tmp_path / "x", version, rx=stored, Fs=1e6, fc=2e9, t=np.arange(900.0))
    recording = assert_reads(path, expected=SAMPLES[: stored.size // 300])
    assert recording.segments[0].center_hz == 2e9


@pytest.mark.parametrize("compressed", [False, True])
def test_a_struct_as_the_waveform_generator_exports_it(tmp_path, compressed):
    exported = {
        "type": "NR",
        "config": {"cells": np.array([1, "a"], object)},
        "waveform": SAMPLES.T,
        "Fs": 1e6,
    }
    scipy.io.savemat(tmp_path / "x.mat", {"Fs": 5e6, "waveStruct": exported}, do_compression=compressed)
    assert_reads(tmp_path / "x.mat")


def test_one_of_several_variables(tmp_path):
    assert_reads(write_variables(tmp_path / "x", "5", tx=-SAMPLES, rx=SAMPLES), rate=None, variable="rx")


@pytest.mark.parametrize("version", ["5", "7", "npz"])
def test_a_long_variable_is_streamed(tmp_path, version):
    samples = np.tile(SAMPLES.T, (4000, 1))
    path = write_variables(tmp_path / "x", version, rx=samples)
    tracemalloc.start()
    with open_recording(path) as recording:
        count = sum(block.samples.size for block in read_blocks(recording, recording.segments, 8192))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == samples.size
    assert peak < samples.nbytes / 4


def test_the_end_of_a_10_gb_file_is_read_directly(tmp_path):
    with (tmp_path / "x.cf32").open("wb") as file:
        file.seek(10**10)
        file.write(interleave(SAMPLES))
    with open_recording(tmp_path / "x.cf32", Hints(channels=2)) as recording:
        np.testing.assert_array_equal(recording.samples.read(recording.samples.length - 300, 300), SAMPLES)


def test_another_tools_sigmf(reference):
    samples, recording = read(reference / "sigmf" / "bpsk_01.sigmf-meta")
    tone_hz = np.fft.fftfreq(32768, 1 / recording.rate_hz)[np.abs(np.fft.fft(samples[0])).argmax()]
    assert (tone_hz, recording.segments[0].center_hz, recording.notes) == (100e3, 2450e6, [])
