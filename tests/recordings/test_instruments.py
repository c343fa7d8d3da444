"""Files as SDR programs and instruments save them."""

import bz2
import gzip
import lzma
import struct
import tracemalloc
import wave
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.io import wavfile
from sigmf.convert.wav import wav_to_sigmf

from ota.errors import InputError
from ota.recordings.reader import open_recording
from ota.recordings.recording import Hints, Segment
from ota.recordings.stream import read_blocks
from ota.recordings.wav import wav_header
from tests.support.recordings import interleave, write_mat73, write_sigmf, write_tar

WRITTEN = Path(__file__).parent / "written"
RAMP = (((np.arange(240) % 61 - 30) + 1j * (np.arange(240) % 47 - 23)) / 64).astype(np.complex64)
PAIRS = np.c_[RAMP.real, RAMP.imag]
TWO = np.stack([RAMP, 1j * RAMP])


def assert_reads(path, rate=1e6, center=None, expected=RAMP, **hints):
    with open_recording(path, Hints(**hints)) as recording:
        samples = np.hstack([block.samples for block in read_blocks(recording, recording.segments, 77)])
    np.testing.assert_allclose(samples, np.atleast_2d(expected), atol=1e-6, strict=True)
    assert (recording.rate_hz, recording.segments[0].center_hz) == (rate, center)
    return recording


def refusal(path, **hints):
    with pytest.raises(InputError) as caught, open_recording(path, Hints(**hints)):
        pass
    return str(caught.value)


def saved(folder, name, data):
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return folder / name


@pytest.mark.parametrize(
    ("name", "rate", "center"),
    [
        *[(path.name, 1e6, None) for path in sorted(WRITTEN.glob("*.w*v"))],
        ("rswaveform.iq.tar", 1e6, 3.6e9),
        ("gnuradio_attached.dat", 1e6, 3.6e9),
        ("gnuradio_short.dat", 2e6, None),
    ],
)
def test_real_writers_files_under_any_name_and_packing(tmp_path, name, rate, center):
    data = (WRITTEN / name).read_bytes()
    with zipfile.ZipFile(tmp_path / "zipped", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(f"folder/{name}", data)
        archive.writestr("README.txt", "What this is")
    assert_reads(tmp_path / "zipped", rate, center)
    for pack in (bytes, gzip.compress, lzma.compress, lambda data: bz2.compress(data, 1)):
        assert not assert_reads(saved(tmp_path, "misnamed.cf32", pack(data)), rate, center).notes


@pytest.mark.parametrize(
    "names", ["gnuradio_attached.dat", "gnuradio_detached.dat", "*.hdr", "gnuradio_det*"]
)
def test_a_jump_in_rx_time_is_a_gap(names):
    recording = assert_reads(sorted(WRITTEN.glob(names)), center=3.6e9)
    assert recording.unbroken() == [Segment(0, 150, 0, 3.6e9), Segment(150, 90, 180, 3.6e9)]


def test_a_killed_flowgraph(tmp_path):
    data = (WRITTEN / "gnuradio_attached.dat").read_bytes()
    size = data.rindex(b"bytes") + 6
    path = saved(tmp_path, "x", data[:size] + bytes(8) + data[size + 8 :])
    assert "killed" in assert_reads(path, center=3.6e9).notes[0]


def sdr_wav(center, size):
    auxi = b"auxi" + struct.pack("<I32xI128x", 164, center % 2**32)
    form = b"fmt " + struct.pack("<IHHIIHH", 16, 1, 2, 10**6, 4 * 10**6, 4, 16)
    return (
        b"RIFF\0\0\0\0WAVE"
        + form
        + auxi
        + b"data"
        + struct.pack("<I", size)
        + interleave(RAMP[None], "ci16_le")
    )


def test_the_centre_of_a_wav_file(tmp_path):
    assert not assert_reads(
        saved(tmp_path, "a.wav", sdr_wav(3_600_000_000, 960) + b"LIST\0\0\0\0"), center=3.6e9
    ).notes
    assert_reads(
        saved(tmp_path, "HDSDR_20240101_120000Z_5800000kHz_RF.wav", sdr_wav(58 * 10**8, 960)), center=5.8e9
    )


@pytest.mark.parametrize("size", [0, 2**32 - 1])
def test_a_wav_file_that_was_never_closed(tmp_path, size):
    assert "cut off" in assert_reads(saved(tmp_path, "a.wav", sdr_wav(0, size))).notes[0]


def test_a_wav_file_past_4_gb(tmp_path):
    header = wav_header(1, 2**30 + 240, 1e6, 0)
    for start in (header, sdr_wav(0, 960)[:-960]):
        with (tmp_path / "x").open("wb") as file:
            file.write(start)
            file.seek(2**32, 1)
            file.write(interleave(RAMP[None], "ci16_le"))
        with open_recording(tmp_path / "x") as recording:
            assert (recording.samples.length, bool(recording.notes)) == (2**30 + 240, start != header)
            np.testing.assert_array_equal(recording.samples.read(2**30, 240)[0], RAMP)


@pytest.mark.parametrize("options", [{}, {"create_ncd": True}, {"create_archive": True}], ids=str)
@pytest.mark.parametrize(
    "values", [(PAIRS * 2**15).astype("i2"), (PAIRS * 128 + 128).astype("u1")], ids=["16", "8"]
)
def test_what_sigmf_convert_makes_of_a_wav_file(tmp_path, options, values):
    wavfile.write(tmp_path / "in.wav", 10**6, values)
    wav_to_sigmf(tmp_path / "in.wav", tmp_path / "out", **options)
    assert "taken as I" in assert_reads(tmp_path / "out").notes[0]


def test_a_format_that_the_file_states_is_not_overruled():
    assert "not used" in assert_reads(WRITTEN / "rswaveform.wv", sample_type="cf32_le").notes[0]


def iq_tar(folder, data, **fields):
    fields = {
        "Samples": 240,
        "Clock": 1e6,
        "Format": "complex",
        "DataType": "float32",
        "DataFilename": "d",
    } | fields
    xml = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
    return write_tar(
        folder / "x.iq.tar",
        {"x.xml": f"<RS_IQ_TAR_FileFormat>{xml}</RS_IQ_TAR_FileFormat>".encode(), "d": data},
    )


def test_iq_tar_in_counts_or_polar(tmp_path):
    counts = iq_tar(
        tmp_path, interleave(TWO, "ci16_le"), DataType="int16", NumberOfChannels=2, ScalingFactor=2**-14
    )
    assert_reads(counts, expected=2 * TWO)
    assert_reads(iq_tar(tmp_path, np.c_[np.abs(RAMP), np.angle(RAMP)].tobytes(), Format="polar"))


def test_what_cannot_be_read_says_why(tmp_path):
    wavfile.write(tmp_path / "mono.wav", 48000, PAIRS[:, 0])
    wv, packed = (WRITTEN / "rswaveform.wv").read_bytes(), interleave(TWO)
    for _ in range(5):
        packed = gzip.compress(packed)
    assert "real-valued" in refusal(tmp_path / "mono.wav")
    assert "encrypted" in refusal(saved(tmp_path, "x.wv", wv.replace(b"{WAVEFORM", b"{WWAVEFORM")))
    assert "outside" in refusal(iq_tar(tmp_path, b"", DataFilename="../d"))
    assert "entities" in refusal(
        saved(tmp_path, "x.xml", '<!DOCTYPE a [<!ENTITY b "c">]><RS_IQ_TAR_FileFormat/>')
    )
    assert "limit of 4" in refusal(saved(tmp_path, "x.cf32.gz", packed))
    assert "10,000 times" in refusal(saved(tmp_path, "x.cf32.bz2", bz2.compress(bytes(10**6))))
    both = write_tar(tmp_path / "x.tar", {"a.wv": wv, "b.wv": wv})
    assert "a.wv, b.wv. Choose one with --variable" in refusal(both)
    assert_reads(both, variable="b.wv")


@pytest.mark.parametrize(
    ("name", "rate", "center"),
    [
        ("gqrx_20240101_120000_3600000000_15360000_fc.raw", 15.36e6, 3.6e9),
        ("SDRSharp_20240101_120000Z_3600000000Hz_IQ.cf32", None, 3.6e9),
        ("baseband_3600000000Hz_12-00-00_01-01-2024.cf32", None, 3.6e9),
        ("nr_20MHz_30kHz_15.36Msps.cf32", 15.36e6, None),
    ],
)
def test_a_rate_and_frequency_in_the_name(tmp_path, name, rate, center):
    path = saved(tmp_path, name, RAMP.tobytes())
    assert "from the file's name" in assert_reads(path, rate, center).notes[-1]
    assert "name" not in " ".join(assert_reads(path, 1e6, 1e9, rate_hz=1e6, center_hz=1e9).notes)


def test_a_header_to_skip(tmp_path):
    path = saved(tmp_path, "x.bin.gz", gzip.compress(b"RIFF....WAVE!" + RAMP.tobytes()))
    assert_reads(path, None, header_bytes=13)
    assert "--header-bytes" in refusal(path, header_bytes=10**6)


def test_sigmf_with_compressed_data(tmp_path):
    meta, data = write_sigmf(tmp_path / "x", TWO), tmp_path / "x.sigmf-data"
    packed = saved(tmp_path, "x.sigmf-data.gz", gzip.compress(data.read_bytes()))
    data.unlink()
    for path in (meta, packed):
        assert_reads(path, expected=TWO)


@pytest.mark.parametrize(
    ("variables", "expected", "hints"),
    [
        ({"Q": RAMP.imag, "I": RAMP.real, "t": np.arange(240.0)}, RAMP, {}),
        ({"rxRe": TWO.real.T, "rxIm": TWO.imag.T}, TWO, {}),
        ({"a": RAMP.imag, "b": RAMP.real}, RAMP, {"variable": "b,a"}),
        ({"iq": PAIRS}, RAMP, {}),
        ({"iq": PAIRS.T}, RAMP, {}),
        ({"iq": np.c_[PAIRS, TWO[1].real, TWO[1].imag]}, TWO, {"channels": 2}),
        ({"Y2": TWO[1], "Y1": TWO[0]}, TWO, {}),
        ({"Y1_2": TWO[0], "Y2_2": TWO[1]}, TWO, {}),
        ({"Ch1_Data": PAIRS, "Ch2_Data": np.c_[TWO[1].real, TWO[1].imag]}, TWO, {}),
    ],
)
def test_arrays_of_i_and_q_and_of_channels(tmp_path, variables, expected, hints):
    variables = variables | {"XDelta": 1e-6, "InputCenter1": 3.6e9}
    scipy.io.savemat(tmp_path / "5.mat", variables)
    np.savez(tmp_path / "x.npz", **variables)
    for path in (tmp_path / "5.mat", tmp_path / "x.npz", write_mat73(tmp_path / "7.mat", **variables)):
        assert_reads(path, center=3.6e9, expected=expected, **hints)


def table(row, decimal="."):
    lines = (
        row.format(i=f"{v.real:.6f}", q=f"{v.imag:.6f}", n=n, us=n / 15.36, v=v) for n, v in enumerate(RAMP)
    )
    return "\n".join(lines).replace(".", decimal) + "\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("text", "rate", "center"),
    [
        (
            "InputZoom\tTRUE\nInputCenter\t3.6e9\nXDelta\t6.510417e-08\nY\n" + table("{i}\t{q}"),
            15.36e6,
            3.6e9,
        ),
        (
            "Ch1_Clock[Hz];1,5360000E+007;\nCh1_CenterFrequency[Hz];3,6E+009\nA_I;A_Q\n"
            + table("{i};{q};", ","),
            15.36e6,
            3.6e9,
        ),
        ("Sample Rate,15.36,MHz\n\nmarker,Q,I\n" + table("on,{q},{i}") + "End of data\n", 15.36e6, None),
        ("# fs = 15.36 MS/s\n# Center frequency (GHz): 3.6\n" + table("  {i}   {q}"), 15.36e6, 3.6e9),
        ("Time (us),Real,Imag\n" + table("{us:.9f},{i},{q}"), 15.36e6, None),
        ('"XDelta","1,0e-6"\n' + table('"{i}","{q}"', ","), 1e6, None),
        (",0,1\n" + table("{n},{i},{q}"), None, None),
        (table("{v.real:.6e}{v.imag:+.6e}i"), None, None),
    ],
    ids=range(8),
)
def test_text(tmp_path, text, rate, center, encoding):
    assert_reads(saved(tmp_path, "x.dat", text.replace("\n", "\r\n").encode(encoding)), rate, center)


@pytest.mark.parametrize(
    ("text", "way_out"),
    [
        (table("{i},{q}", ","), "export with semicolons"),
        (table("{i},{q}") + "0.1,#N/A\n" + table("{i},{q}"), "line 241"),
        (table("{us},{i}"), "real-valued"),
        ("Mag (dB),Phase\n" + table("{i},{q}"), "real-valued"),
        ("1,234;-567\n-12;2,001\n" * 50, "decimals or thousands"),
        ("Fs;15,360\n" + table("{i};{q}"), "--rate"),
        ("Notes of 3 May\nNothing was recorded.\n", "no rows of numbers"),
    ],
    ids=range(7),
)
def test_text_that_is_ambiguous_or_broken(tmp_path, text, way_out):
    assert way_out in refusal(saved(tmp_path, "x.csv", text))


@pytest.mark.parametrize("name", ["x.wav", "x.wav.gz", "x.csv"])
def test_a_long_file_is_streamed(tmp_path, name):
    repeats = 100 if name == "x.csv" else 20_000
    data = (
        table("{i},{q}").encode() * repeats
        if name == "x.csv"
        else sdr_wav(0, 0) + sdr_wav(0, 0)[-960:] * (repeats - 1)
    )
    path = saved(tmp_path, name, gzip.compress(data, 1) if name.endswith("gz") else data)
    tracemalloc.start()
    with open_recording(path) as recording:
        count = sum(block.samples.size for block in read_blocks(recording, recording.segments, 8192))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (count, peak < 5e6) == (240 * repeats, True)


@pytest.mark.parametrize("suffix", [".wav", ".wv", ".ci16"])
def test_generate_in_16_bits(cli, tmp_path, suffix):
    cli("generate", "ul-2layer", "--slots", 2, "--out", "x.npz")
    summary = cli("generate", "ul-2layer", "--slots", 2, "--out", f"x{suffix}", "--json").json
    sent = np.load(tmp_path / "x.npz")["waveform"] * summary["scale"] * 32767
    data = [(tmp_path / name).read_bytes() for name in summary["files"]]
    if suffix == ".wav":
        with wave.open("x.wav") as file:
            assert (file.getnchannels(), file.getframerate()) == (4, summary["sample_rate_hz"])
            data = [file.readframes(10**6)]
    if suffix == ".wv":
        offsets = data[1].partition(b"LEVEL OFFS:")[2].partition(b"}")[0].split(b",")
        levels = [np.sqrt(np.mean(np.abs(sent[1]) ** 2)), np.abs(sent[1]).max()]
        assert list(map(float, offsets)) == pytest.approx(20 * np.log10(32767 / np.array(levels)), abs=1e-3)
        data = [content.partition(b":#")[2][:-1] for content in data]
    stored = np.vstack(
        [np.frombuffer(d, "<i2").astype("f4").view("c8").reshape(sent.shape[1], -1).T for d in data]
    )
    assert np.abs(stored - sent).max() < 0.72 and np.abs(stored).max() == pytest.approx(32767, abs=1)
    with open_recording(summary["files"], Hints(channels=2)) as recording:
        np.testing.assert_array_equal(recording.samples.read(0, sent.shape[1]) * 32768, stored)
