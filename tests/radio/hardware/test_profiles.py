"""Everything that is settled before a device opens."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ota.errors import InputError
from ota.radio.hardware.advice import advise, clock_settings
from ota.radio.hardware.device import addresses
from ota.radio.hardware.tuning import plan_tuning
from ota.radio.open import check_profile
from ota.radio.profile import load_profile, shipped_profiles
from tests.support.radios import small_plan

HARDWARE = [name for name in shipped_profiles() if load_profile(name).is_hardware]


@pytest.mark.parametrize("name", HARDWARE)
def test_a_shipped_profile_has_low_power_and_no_address(name):
    profile = load_profile(name)
    assert profile.tx_gain_db <= profile.limits.max_tx_gain_db - 30
    with pytest.raises(InputError, match=r"radio\.uri: no address is given"):
        check_profile(profile, small_plan())


def test_radios_lists_every_profile_and_prints_one_that_loads(cli, tmp_path):
    names = [profile["name"] for profile in cli("radios", "--json").json]
    wanted = "loopback pluto pluto-pair pluto-2r2t b210 x310 n310 x410 usrp-8x8 pluto-virtual-8x8"
    assert set(wanted.split()) <= set(names)
    assert "325-3800" in cli("radios").out
    (tmp_path / "b210.toml").write_text(cli("radios", "b210").out)
    assert load_profile(tmp_path / "b210.toml") == load_profile("b210")
    assert "pluto" in cli("radios", "plutto").err


@pytest.mark.parametrize(
    ("name", "uri"),
    [
        *(("pluto", uri) for uri in ("", " ", "ip:", "ip::30431", "ip:::", "ip:a b")),
        *(("pluto", uri) for uri in ("usb:", "auto", "xml:a.xml")),
        *(("b210", uri) for uri in ("driver=uhd", "type=b200", "serial=", "31A3B4C", ",", "driver=remote")),
    ],
)
def test_an_address_that_would_start_a_search_is_refused(name, uri):
    with pytest.raises(InputError, match=r"radio\.uri"):
        addresses(load_profile(name, {"uri": uri}), "both")


@given(st.sampled_from(["pluto", "b210"]), st.text(alphabet="ipusbadr=:,.10 é[]", max_size=12))
def test_any_address_is_refused_or_names_a_device(name, uri):
    try:
        (address,) = addresses(load_profile(name).model_copy(update={"uri": uri}), "both")
    except InputError:
        return
    assert "addr=" in address if name == "b210" else address.partition(":")[2].strip(":")


def test_addresses_are_completed_and_shared_out():
    def of(name, role="both", **keys):
        return addresses(load_profile(name, keys), role)

    assert of("pluto", uri="127.0.0.1:99") == {"ip:127.0.0.1:99": "both"}
    assert of("x310", uri="127.0.0.1") == {"driver=uhd,type=x300,addr=127.0.0.1": "both"}
    assert of("pluto-pair", uri="usb:1.2.5", rx_uri="usb:1.3.5") == {"usb:1.2.5": "tx", "usb:1.3.5": "rx"}
    assert of("pluto-pair", "rx", rx_uri="usb:1.3.5") == {"usb:1.3.5": "rx"}
    with pytest.raises(InputError, match=r"radio\.rx_uri"):
        of("pluto-pair", uri="usb:1.2.5")
    with pytest.raises(InputError, match="common 10 MHz"):
        of("n310", uri="addr0=a,addr1=b")


@pytest.mark.parametrize(
    ("name", "layers", "carrier", "overrides", "message"),
    [
        ("pluto", 2, {}, {}, "2 transmit antennas, and this radio has 1.*pluto-virtual-8x8"),
        ("pluto", 1, {"frequency_hz": 5.8e9}, {"tx_gain_db": 3}, r"5800 MHz is above.*\n.*3 dB is above"),
        ("pluto", 1, {"prbs": 106, "sample_rate_hz": 61.44e6}, {}, "carrier.prbs: 38.16 MHz is above"),
        ("pluto", 1, {"sample_rate_hz": 7.68e6}, {"mode": "stream"}, "gapless stream of 1 x 7.68"),
        ("pluto-2r2t", 1, {}, {"mode": "stream"}, "gapless stream of 2 x 3.84"),
        ("pluto-2r2t", 1, {"sample_rate_hz": 61.44e6}, {}, "above this radio's 30.72"),
        ("pluto-virtual-8x8", 1, {"sample_rate_hz": 61.44e6}, {}, "buffer_samples"),
        ("pluto-virtual-8x8", 1, {}, {"mode": "stream"}, "put together from captures"),
        ("pluto", 1, {}, {"rx_channels": []}, "rx_channels is empty"),
        (
            "n310",
            1,
            {"sample_rate_hz": 23.04e6},
            {},
            "Use one of 1.92, 3.84, 7.68, 15.36, 30.72, 61.44, 122.88 ",
        ),
        ("b210", 1, {"sample_rate_hz": 61.44e6}, {}, "on 2 channels"),
        ("x310", 1, {}, {"master_clock_hz": 200e6}, "radio.master_clock_hz"),
    ],
)
def test_an_experiment_beyond_the_limits_is_refused(name, layers, carrier, overrides, message):
    with pytest.raises(InputError, match=message):
        plan_tuning(load_profile(name, overrides), small_plan(layers, **carrier))


@pytest.mark.parametrize(
    ("name", "rate", "overrides", "clock", "stream"),
    [
        ("b210", 23.04e6, {}, 23.04e6, False),
        ("b210", 7.68e6, {}, 30.72e6, True),
        ("b210", 61.44e6, {"rx_channels": [0]}, 61.44e6, False),
        ("x310", 23.04e6, {}, 184.32e6, False),
        ("x310", 61.44e6, {}, 184.32e6, False),
        ("n310", 30.72e6, {}, 122.88e6, False),
        ("n310", 38.4e6, {}, 153.6e6, False),
        ("x410", 3.84e6, {}, 245.76e6, True),
    ],
)
def test_the_master_clock_reaches_the_rate(name, rate, overrides, clock, stream):
    tuning = plan_tuning(
        load_profile(name, overrides | {"limits.link": "100gbe"}), small_plan(sample_rate_hz=rate)
    )
    assert (tuning.master_clock_hz, tuning.stream) == (clock, stream)


def test_captures_shrink_to_fit_the_buffer():
    tuning = plan_tuning(load_profile("fmcomms5"), small_plan(sample_rate_hz=30.72e6))
    assert tuning.capture // tuning.period == 3


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("pluto", {"clock_source": "external"}, "clock_source has no effect"),
        ("loopback", {"uri": "ip:127.0.0.1"}, "uri has no effect"),
        ("b210", {"tx_channels": [0, 0]}, "twice"),
        ("pluto", {"rx_gain": 3}, "rx_gain_db"),
    ],
)
def test_no_key_is_accepted_and_ignored(name, overrides, message):
    with pytest.raises(InputError, match=message):
        load_profile(name, overrides)


def test_a_fast_receiver_needs_a_higher_xo_correction():
    plan, pluto = small_plan(frequency_hz=2e9), load_profile("pluto")
    assert clock_settings(pluto, plan, -50e3, {"xo_correction": 40_000_000}) == {
        "clock_error_ppm": 25,
        "suggested_xo_correction": 40_001_000,
    }
    assert "xo_correction" not in advise(load_profile("b210"), plan, 1e3, {})[0]
    assert advise(pluto, plan, 10, {}) == []
    assert advise(load_profile("loopback"), plan, 1e3, {}) == []
