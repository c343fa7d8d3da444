"""The table of drivers. A driver's code is imported only when a profile names it."""

from dataclasses import dataclass

_HARDWARE = "ota.radio.hardware.radio:HardwareRadio"
_HARDWARE_KEYS = (
    *("uri", "pair", "rx_uri", "tx_channels", "rx_channels", "tx_gain_db", "rx_gain_db", "tx_level_dbfs"),
    *("mode", "capture_frames", "remove_dc", "calibration", "virtual", "limits"),
    *("reference_channel", "reference_interval_s", "rx_full_scale_dbm"),
)
_SOAPY_KEYS = (
    *("args", "master_clock_hz", "clock_source", "time_source", "tx_antenna", "rx_antenna"),
    *("lo_offset_hz", "timed", "timed_tuning", "lead_time_s"),
)


@dataclass(frozen=True)
class Driver:
    radio: str
    """Makes the `Radio` from a profile, a plan and a role."""
    keys: tuple[str, ...] = ()
    """The profile's keys that it uses."""
    device: str = ""
    """The `Device` class of a piece of hardware."""
    simulated: bool = False


DRIVERS = {
    "loopback": Driver("ota.radio.open:open_loopback", simulated=True),
    "pluto": Driver(_HARDWARE, (*_HARDWARE_KEYS, "xo_correction"), "ota.radio.pluto.device:Pluto"),
    "soapy": Driver(_HARDWARE, _HARDWARE_KEYS + _SOAPY_KEYS, "ota.radio.soapy.device:SoapyDevice"),
    "zmq": Driver("ota.radio.zmq.radio:RawZmq", ("zmq", "rx_full_scale_dbm")),
}
