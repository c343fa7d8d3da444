"""An emulated Pluto, Pluto 2R2T or FMCOMMS5: attributes with their ranges, 12-bit converters and a cable.

All of it is programmed behaviour. It tests how ota treats the driver, and proves nothing about real hardware.
"""

import errno
import math
from collections import defaultdict

import numpy as np
import scipy.fft

TRUE_XO_HZ = 40_000_159
_DTD = (
    '<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context ['
    "<!ELEMENT context (device | context-attribute)*><!ELEMENT context-attribute EMPTY>"
    "<!ELEMENT device (channel | attribute | debug-attribute)*><!ELEMENT channel (scan-element?, attribute*)>"
    "<!ELEMENT attribute EMPTY><!ELEMENT scan-element EMPTY><!ELEMENT debug-attribute EMPTY>"
    "<!ATTLIST context name CDATA #REQUIRED><!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED>"
    "<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>"
    "<!ATTLIST channel id CDATA #REQUIRED type (input|output) #REQUIRED>"
    "<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>"
    "<!ATTLIST attribute name CDATA #REQUIRED><!ATTLIST debug-attribute name CDATA #REQUIRED>]>"
)


class Refused(Exception):
    """Carries the errno that the driver would give."""


class Board:
    """Attributes are keyed by their path in the protocol, such as `phy0 OUTPUT voltage0 hardwaregain`."""

    def __init__(
        self, chains=1, ppm=0.0, source=None, without=(), cable=None, loss_db=10.0, leakage_dbc=-40.0
    ):
        self.chains = chains
        self.ppm = ppm
        """How fast this board's reference runs against that of the signal which it receives."""
        self.source = source or self
        self.cable = np.eye(chains) if cable is None else cable
        self.loss_db = loss_db
        self.skews = np.zeros(chains)
        """Samples by which each transmit chain is late."""
        self.leakage_dbc = leakage_dbc
        """The carrier, against a signal sent at -15 dBFS through pyadi's filter for low rates."""
        self.lo_phases = np.zeros(math.ceil(chains / 2))
        """Of each chip's transmit LO against the receivers', drawn anew whenever it is tuned or powered."""
        self.noise_dbfs = -62.0
        self.dc = 0.02 - 0.01j
        self.takes = {}
        """What the driver makes of an attribute whatever is written."""
        self.overflow_at = set()
        """Reads before which the host was too slow."""
        self.torn_at = set()
        """Reads in the middle of which samples are lost."""
        self.empty_at = set()
        """Reads that hold no signal."""
        self.gain_step_at = math.inf
        """The read in the middle of which the path loses 6 dB for good."""
        self.mirrored = False
        self.clipped = False
        self._fir_gain = 1.0
        self.values = {key: value for key, value in _attributes(chains).items() if not key.endswith(without)}
        self.kernel_buffers = 4
        self.buffers = {}
        self.pushed = None
        self.reads = 0
        self.writes = []
        self._waveform = None
        self._flow_flags = 0
        self._position = 0
        self._stale = 0
        self._last = None
        self._rng = np.random.default_rng(5)
        self._noise = self._rng.standard_normal(2 * 200_003, np.float32).view(np.complex64) / 2**0.5

    def number(self, key):
        return float(self.values[key].split()[0])

    def gain_db(self, direction, chain):
        key = f"phy{chain // 2} {direction} voltage{chain % 2} hardwaregain"
        return self.number(key) if key in self.values else 0.0

    @property
    def transmitting(self):
        return self._waveform is not None and self.gain_db("OUTPUT", 0) > -89

    @property
    def muted(self):
        """Silent, and no LO."""
        switches = (key for key in self.values if key.endswith("altvoltage1 powerdown"))
        return self.silent and all(self.number(key) == 1 for key in switches)

    @property
    def silent(self):
        """No buffer, no tone and least gain."""
        return (
            self._waveform is None
            and all(self.gain_db("OUTPUT", chain) == -89.75 for chain in range(self.chains))
            and all(self.number(key) == 0 for key in self.values if key.endswith(" scale"))
        )

    def xml(self):
        names = {"phy0": "ad9361-phy", "phy1": "ad9361-phy-B", "dac0": "cf-ad9361-dds-core-lpc"}
        names |= {
            "dac1": "cf-ad9361-dds-core-B",
            "adc0": "cf-ad9361-A" if self.chains > 2 else "cf-ad9361-lpc",
        }
        own, channels = defaultdict(str), defaultdict(lambda: defaultdict(str))
        for key in self.values:
            device, *middle, name = key.split()
            if len(middle) == 2:
                channels[device][tuple(middle)] += f'<attribute name="{name}"/>'
            else:
                own[device] += f'<{"debug-" * len(middle)}attribute name="{name}"/>'
        text = '<context name="network"><context-attribute name="hw_model" value="Emulated AD936x"/>'
        for device, members in channels.items():
            text += f'<device id="{device}" name="{names[device]}">'
            # iiod lists the scan elements first, and libiio 1 relies on that.
            for (direction, channel), attributes in sorted(members.items(), key=lambda m: "alt" in m[0][1]):
                text += f'<channel id="{channel}" type="{direction.lower()}">'
                if device in ("dac0", "adc0") and channel.startswith("voltage"):
                    bits = 16 if device == "dac0" else 12
                    text += f'<scan-element index="{channel[7:]}" format="le:S{bits}/16&gt;&gt;0"/>'
                text += f"{attributes}</channel>"
            text += f"{own[device]}</device>"
        return f"{_DTD}{text}</context>"

    def read(self, key):
        if key not in self.values:
            raise Refused(errno.ENOENT)
        return hex(self._flow_flags) if key == "adc0 DEBUG direct_reg_access" else self.values[key]

    def write(self, key, value):
        self.read(key)
        if key.endswith("direct_reg_access"):
            address, *flags = (int(word, 0) for word in value.split())
            assert address == 0x80000088
            self._flow_flags &= ~sum(flags)
            return
        self.writes.append((key, value))
        if span := self.values.get(f"{key}_available"):
            low, _, high = map(float, span.strip("[]").split())
            if not low <= float(value) <= high or ("gain" not in key and not value.isdigit()):
                raise Refused(errno.EINVAL)
        if key.endswith("hardwaregain"):
            if self.values.get(key.replace("hardwaregain", "gain_control_mode"), "manual") != "manual":
                raise Refused(errno.EOPNOTSUPP)
            value = f"{round(4 * float(value)) / 4:.6f} dB"
        elif key.endswith(" frequency"):
            value = str(int(value) - 2)
        elif key.startswith("phy") and key.endswith("sampling_frequency"):
            if int(value) < 2_083_333 and self.values[f"{key[:4]} INPUT out voltage_filter_fir_en"] == "0":
                raise Refused(errno.EINVAL)
            value = str(int(value) - 1)
        elif key.endswith("filter_fir_config"):
            _, header, *taps = value.strip().splitlines()
            self._fir_gain = sum(int(tap.split(",")[0]) for tap in taps) / 32768 / int(header.split()[-1])
        if key.startswith("phy") and key.endswith(("frequency", "altvoltage1 powerdown")):
            self.lo_phases[int(key[3])] = self._rng.uniform(0, 2 * np.pi)
        self.values[key] = self.takes.get(key, value)
        self._stale = self.kernel_buffers

    def open_buffer(self, device, samples, mask, cyclic):
        chains = [chain for chain in range(self.chains) if mask >> 2 * chain & 1]
        size = 4 * samples * len(chains)
        if device in self.buffers:
            raise Refused(errno.EBUSY)
        if size > 1 << 24 or size % (16 if self.chains > 2 else 8) or (device == "dac0") != cyclic:
            raise Refused(errno.EINVAL)
        self.buffers[device] = samples, chains
        if device == "adc0":
            self._last = np.full(2 * samples * len(chains), 2047, "<i2").tobytes()
            self._stale = 1

    def close_buffer(self, device):
        self.buffers.pop(device, None)
        if device == "dac0":
            self._waveform = None

    def push(self, data):
        """Keep the waveform and its first derivatives, from which it can be read between samples."""
        samples, chains = self.buffers["dac0"]
        steps = (np.frombuffer(data, "<i2") >> 4).astype(np.float32).view(np.complex64)
        self.pushed = np.zeros((self.chains, samples), np.complex64)
        self.pushed[chains] = steps.reshape(samples, len(chains)).T / 2048
        omega = (2j * np.pi * scipy.fft.fftfreq(samples)).astype(np.complex64)
        spectrum = scipy.fft.fft(self.pushed) * np.float32(self._fir_gain)
        if self.skews.any():
            spectrum *= np.exp(-omega * self.skews[:, None])
        self._waveform = [scipy.fft.ifft(spectrum * omega**k) / math.factorial(k) for k in range(5)]
        self._stale = self.kernel_buffers

    def refill(self):
        samples, chains = self.buffers["adc0"]
        self.reads += 1
        if self._stale:
            self._stale -= 1
            return self._last
        if self.kernel_buffers == 1 or self.reads in self.overflow_at:
            self._overflow()
        if self.reads in self.torn_at:
            first = self._arriving(samples // 2, chains)
            self._overflow()
            signal = np.hstack([first, self._arriving(samples - samples // 2, chains)])
        else:
            signal = self._arriving(samples, chains) * (self.reads not in self.empty_at)
        if self.reads >= self.gain_step_at:
            signal[:, samples // 2 * (self.reads == self.gain_step_at) :] /= 2
        gains = 10 ** (np.array([self.gain_db("INPUT", chain) for chain in chains], np.float32) / 20)
        signal = signal * gains[:, None] + np.complex64(self.dc)
        signal = signal.conj() if self.mirrored else signal
        for row in signal:
            noise = np.roll(self._noise, self._rng.integers(self._noise.size))
            row += np.resize(noise, samples) * 10 ** (self.noise_dbfs / 20)
        counts = np.rint(2048 * np.ascontiguousarray(signal.T).view(np.float32))
        self.clipped |= bool(abs(counts).max() > 2047)
        self._last = counts.clip(-2048, 2047).astype("<i2").tobytes()
        return self._last

    def _overflow(self):
        """The ADC core has nowhere to put its samples, as in each pause of a single buffer."""
        self._position += int(self._rng.integers(1000, 18_000))
        self._flow_flags |= 4

    def _arriving(self, samples, chains):
        source, waveform = self.source, self.source._waveform or [np.zeros((1, 1), np.complex64)]
        self._position += samples
        if source.values.get("phy0 OUTPUT altvoltage1 powerdown") == "1":
            return np.zeros((len(chains), samples), np.complex64)
        trim = float(self.values.get("phy0 xo_correction", TRUE_XO_HZ))
        speed = (1 + 1e-6 * self.ppm) * TRUE_XO_HZ / trim
        rate = round(self.number("phy0 INPUT voltage0 sampling_frequency"), -1)
        times = np.arange(self._position - samples, self._position) / speed
        whole = np.rint(times)
        index, fraction = whole.astype(int) % waveform[0].shape[1], (times - whole).astype(np.float32)
        sent = np.zeros((source.chains, samples), np.complex64)
        for term in reversed(waveform):
            sent *= fraction
            sent += term.take(index, axis=1)
        sent += 10 ** ((source.leakage_dbc - 15 - 6) / 20)
        offset_hz = source.number("phy0 OUTPUT altvoltage1 frequency")
        offset_hz -= speed * self.number("phy0 OUTPUT altvoltage0 frequency")
        angle = (2 * np.pi * ((offset_hz / rate * times + 0.3) % 1)).astype(np.float32)
        gains = [
            10 ** ((source.gain_db("OUTPUT", chain) - self.loss_db) / 20) for chain in range(source.chains)
        ]
        gains = gains * np.exp(1j * source.lo_phases[np.arange(source.chains) // 2])
        return (self.cable[chains] * gains).astype(np.complex64) @ sent * (np.cos(angle) + 1j * np.sin(angle))


def _attributes(chains):
    """Return the attributes as another program may leave them: AGC on, tracking off, a tone going out."""
    values = {"adc0 DEBUG direct_reg_access": "0"}
    for chip in range(math.ceil(chains / 2)):
        phy = {
            "xo_correction": str(TRUE_XO_HZ),
            "xo_correction_available": "[39992159 1 40008159]",
            "filter_fir_config": "FIR Rx: 0,0 Tx: 0,0",
            "tx_path_rates": "BBPLL:983040000 DAC:61440000 T2:30720000 T1:15360000 TF:7680000 TXSAMP:7680000",
            "DEBUG loopback": "0",
            "INPUT out voltage_filter_fir_en": "0",
        }
        for oscillator in ("OUTPUT altvoltage0", "OUTPUT altvoltage1"):
            phy[f"{oscillator} frequency"] = "2400000000"
            phy[f"{oscillator} frequency_available"] = "[325000000 1 3800000000]"
            phy[f"{oscillator} powerdown"] = "0"
        for chain in range(min(chains, 2)):
            rx, tx = f"INPUT voltage{chain}", f"OUTPUT voltage{chain}"
            for loop in ("quadrature", "rf_dc_offset", "bb_dc_offset"):
                phy[f"{rx} {loop}_tracking_en"] = "0"
            phy[f"{rx} gain_control_mode"] = "slow_attack"
            phy |= {f"{rx} hardwaregain": "71.000000 dB", f"{rx} hardwaregain_available": "[-3 1 71]"}
            phy |= {f"{tx} hardwaregain": "-10.000000 dB", f"{tx} hardwaregain_available": "[-89.75 0.25 0]"}
            for side in (rx, tx):
                phy[f"{side} rf_bandwidth"] = "18000000"
                phy[f"{side} rf_bandwidth_available"] = "[200000 1 40000000]"
                phy[f"{side} sampling_frequency"] = "30720000"
                phy[f"{side} sampling_frequency_available"] = "[520833 1 61440000]"
        values |= {f"phy{chip} {key}": value for key, value in phy.items()}
        for tone in range(4 * min(chains, 2)):
            values |= {
                f"dac{chip} OUTPUT altvoltage{tone} raw": "1",
                f"dac{chip} OUTPUT altvoltage{tone} scale": "0.25",
            }
    for rail in range(2 * chains):
        values[f"dac0 OUTPUT voltage{rail} sampling_frequency"] = "30720000"
        values[f"adc0 INPUT voltage{rail} sampling_frequency"] = "30720000"
    return values
