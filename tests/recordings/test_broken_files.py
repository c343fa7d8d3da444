import io
import lzma
import os
import shutil
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from ota.errors import InputError
from ota.recordings.reader import open_recording
from ota.recordings.recording import Hints
from ota.recordings.stream import read_blocks
from tests.support.recordings import interleave, noise, write_mat73, write_sigmf, write_tar

WRITTEN = Path(__file__).parent / "written"
SAMPLES = noise((1, 2000)) / 8


def read(path, skip_nans=False, **hints):
    with open_recording(path, Hints(**hints)) as recording:
        return list(read_blocks(recording, recording.segments, 1500, skip_nans)), recording.notes


def refusal(path, **hints):
    with pytest.raises(InputError) as caught:
        read(path, **hints)
    assert path.stem in str(caught.value)
    return str(caught.value).replace(str(path.parent), "")


def raw(tmp_path, data, name="broken.cf32"):
    (tmp_path / name).write_bytes(data)
    return tmp_path / name


@pytest.mark.parametrize("name", ["e.cf32", "e.dat", "e.npy", "e.mat", "e.sigmf", "e.sigmf-meta"])
def test_an_empty_file(tmp_path, name):
    assert "is empty" in refusal(raw(tmp_path, b"", name))


def test_an_empty_data_set_or_array(tmp_path):
    np.save(tmp_path / "e.npy", SAMPLES[0, :0])
    assert "is empty" in refusal(tmp_path / "e.npy")
    assert "is empty" in refusal(write_sigmf(tmp_path / "e", SAMPLES[:, :0]))


def test_a_truncated_last_sample_is_named_and_left_out(tmp_path):
    np.save(tmp_path / "whole.npy", SAMPLES[0])
    cut = {"cut.cf32": interleave(SAMPLES)[:-3], "cut.npy": (tmp_path / "whole.npy").read_bytes()[:-3]}
    for name, data in cut.items():
        blocks, notes = read(raw(tmp_path, data, name))
        assert sum(block.samples.size for block in blocks) == 1999
        assert "truncated" in notes[0]


@pytest.mark.parametrize(("bad", "cause"), [(np.nan, "NaN"), (np.inf, "infinite"), (1e30, "limit")])
def test_samples_that_are_not_numbers(tmp_path, bad, cause):
    samples = SAMPLES.copy()
    samples[0, 1700:1703] = bad
    path = raw(tmp_path, interleave(samples))
    assert all(part in refusal(path) for part in ("sample 1,700", cause, "--skip-nans"))
    blocks, notes = read(path, skip_nans=True)
    assert [(block.start, block.samples.size) for block in blocks] == [(0, 1500), (1500, 200), (1703, 297)]
    assert "NaN" in notes[0]


def test_real_valued_data(tmp_path):
    np.save(tmp_path / "r.npy", SAMPLES.real)
    scipy.io.savemat(tmp_path / "r.mat", {"x": SAMPLES.real, "fs": 1e6})
    without_q = raw(tmp_path, interleave(SAMPLES.real))
    for path in (
        tmp_path / "r.npy",
        tmp_path / "r.mat",
        write_mat73(tmp_path / "h.mat", x=SAMPLES.real),
        without_q,
    ):
        assert "real-valued" in refusal(path)


@pytest.mark.parametrize("name", ["sample", "test1"])
def test_other_tools_real_valued_sigmf(reference, name):
    assert "real-valued" in refusal(reference / "sigmf" / f"{name}.sigmf-meta")


@pytest.mark.parametrize("datatype", ["ci16_le", "cu8", "ci8", "cf64_le", "cf32_be"])
def test_an_unknown_raw_type_is_not_guessed(tmp_path, datatype):
    assert "--format" in refusal(raw(tmp_path, interleave(SAMPLES, datatype), "samples.dat"))


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"num_channels": 10**9}, "limit of 1 to 64"),
        ({"num_channels": -1}, "core:num_channels"),
        ({"sample_rate": "fast"}, "core:sample_rate"),
        ({"sample_rate": 15.36}, "15.36MHz"),
        ({"trailing_bytes": 10**18}, "no samples"),
    ],
)
def test_bad_metadata(tmp_path, fields, expected):
    assert expected in refusal(write_sigmf(tmp_path / "x", SAMPLES, **fields))


@pytest.mark.parametrize(
    ("text", "expected"),
    [("[" * 100_000, "nested"), ('{"global": ', "not JSON"), ("{}", "core:datatype")],
    ids=len,
)
def test_unreadable_metadata(tmp_path, text, expected):
    assert expected in refusal(raw(tmp_path, text.encode(), "x.sigmf-meta"))


def test_a_wrong_checksum_is_named(tmp_path):
    assert "sha512" in read(write_sigmf(tmp_path / "x", SAMPLES, sha512="00"))[1][0]


def test_a_data_set_outside_the_folder_is_not_read(tmp_path):
    outside = raw(tmp_path, interleave(SAMPLES))
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "link.bin").symlink_to(outside)
    for dataset in (f"../{outside.name}", str(outside), f"..\\{outside.name}", "C:x", "link.bin"):
        assert "outside" in refusal(write_sigmf(tmp_path / "in" / "x", SAMPLES, dataset=dataset))
    (tmp_path / "in" / "x.bin").symlink_to(outside)
    assert "outside" in refusal(write_sigmf(tmp_path / "in" / "x", SAMPLES, dataset="x.bin"))


@pytest.mark.parametrize("name", ["../x.sigmf-data", "/x.sigmf-data", "link"])
def test_an_archive_cannot_lead_outside(tmp_path, name):
    meta = write_sigmf(tmp_path / "x", SAMPLES)
    data = {"x.sigmf-data": str(tmp_path / "x.sigmf-data")} if name == "link" else {name: interleave(SAMPLES)}
    assert "outside" in refusal(write_tar(tmp_path / "a.sigmf", {meta.name: meta.read_bytes(), **data}))


def test_hdf5_cannot_lead_outside(tmp_path):
    outside = raw(tmp_path, interleave(SAMPLES))
    write_mat73(tmp_path / "other.mat", x=SAMPLES)
    with h5py.File(tmp_path / "stored.mat", "w") as file:
        file.create_dataset("x", (2000,), np.complex64, external=[(outside, 0, 16000)])
    with h5py.File(tmp_path / "linked.mat", "w") as file:
        file["x"] = h5py.ExternalLink(tmp_path / "other.mat", "x")
    assert "outside" in refusal(tmp_path / "stored.mat")
    assert "no numeric array" in refusal(tmp_path / "linked.mat")


def test_announced_sizes_are_not_believed(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c8", "fortran_order": False, "shape": (2, 10**15)}
    )
    assert "truncated" in refusal(raw(tmp_path, header.getvalue() + bytes(64), "big.npy"))
    with h5py.File(tmp_path / "big.mat", "w") as file:
        file.create_dataset("x", (10**13,), np.complex64, chunks=(1000,))
    assert "over the limit" in refusal(tmp_path / "big.mat")
    long_name = tarfile.TarInfo("x")
    long_name.type, long_name.size = tarfile.GNUTYPE_LONGNAME, 10**12
    assert "over the limit" in refusal(raw(tmp_path, long_name.tobuf(tarfile.GNU_FORMAT), "big.sigmf"))


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{"samples": SAMPLES}]), allow_pickle=True)
    assert "no numeric array" in refusal(tmp_path / "objects.npy")


def test_several_arrays_need_a_choice(tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"sent": SAMPLES, "heard": SAMPLES})
    assert "sent, heard. Choose one with --variable" in refusal(tmp_path / "two.mat")
    assert "Did you mean heard?" in refusal(tmp_path / "two.mat", variable="herd")


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    folder, samples = tmp_path_factory.mktemp("intact"), noise((2, 70))
    captures = [{"sample_start": 0, "frequency": 1e9}, {"sample_start": 30, "global_index": 40}]
    write_sigmf(folder / "x", samples, captures=captures)
    pair = {path.name: path.read_bytes() for path in sorted(folder.iterdir(), reverse=True)}
    write_tar(folder / "x.sigmf", pair)
    write_tar(folder / "x.sigmf.gz", pair, "w:gz")
    np.save(folder / "x.npy", samples)
    np.savez(folder / "x.npz", fs=1e6, x=samples)
    scipy.io.savemat(folder / "4.mat", {"fs": 1e6, "x": samples}, format="4")
    scipy.io.savemat(folder / "5.mat", {"s": {"fs": 1e6, "x": samples}})
    scipy.io.savemat(folder / "7.mat", {"fs": 1e6, "x": samples}, do_compression=True)
    for path in WRITTEN.iterdir():
        (folder / path.name).write_bytes(path.read_bytes())
    with tarfile.open(WRITTEN / "rswaveform.iq.tar") as archive:
        for entry in archive:
            (folder / entry.name).write_bytes(archive.extractfile(entry).read())
    rows = [f"{n / 1e6:f};{value.real:f};{value.imag:f}" for n, value in enumerate(samples[0])]
    (folder / "x.csv").write_text("\n".join(["XDelta;1e-6", "Fc [MHz];3,5", "t;I;Q", *rows]))
    with zipfile.ZipFile(folder / "x.zip", "w") as archive:
        archive.writestr("x.cf32.xz", lzma.compress(interleave(samples)))
    shutil.copytree(folder, folder / "damaged")
    return folder


@pytest.mark.parametrize(
    "name",
    [
        *(
            "x.sigmf-meta",
            "x.sigmf",
            "x.sigmf.gz",
            "x.npy",
            "x.npz",
            "4.mat",
            "5.mat",
            "7.mat",
            "x.csv",
            "x.zip",
        ),
        *("gnuradio_attached.dat", "gnuradio_detached.dat.hdr", "gnuradio_short.dat", "rswaveform.wv"),
        *("rswaveform.xml", "libsndfile_rf64_float.wav", "libsndfile_wavex_pcm_24.wav"),
    ],
)
@settings(max_examples=int(os.environ.get("OTA_FUZZ_EXAMPLES", 40)))
@given(
    changes=st.dictionaries(
        st.integers(0, 700), st.integers(0, 255) | st.sampled_from(b"09-e,."), max_size=3
    ),
    cut=st.integers(0, 3000),
)
def test_any_damage_gives_samples_or_a_clear_error(intact, name, changes, cut):
    data = bytearray((intact / name).read_bytes())
    for place, byte in changes.items():
        data[place % len(data)] = byte
    try:
        blocks, _ = read(
            raw(intact / "damaged", data if cut % 2 else data[: -(cut % len(data)) or None], name)
        )
    except InputError as error:
        assert name.partition(".")[0] in str(error)
    else:
        assert blocks and all(np.isfinite(block.samples).all() for block in blocks)
