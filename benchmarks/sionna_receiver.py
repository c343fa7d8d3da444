"""Sionna's receiver blocks, set up for one of our uplink plans. Needs `sionna-no-rt` and `torch`."""

import numpy as np
import torch
from scipy.special import j0
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr import PUSCHConfig, PUSCHLMMSEChannelEstimator, PUSCHLSChannelEstimator, PUSCHTransmitter
from sionna.phy.ofdm import LMMSEEqualizer, OFDMDemodulator

from ota.channel.profiles import delay_profile
from ota.channel.truth import Truth
from ota.plan.frame import Plan

torch.set_num_threads(1)
_BACKOFF = 4
"""Samples by which the FFT window opens early."""


class SionnaReceiver:
    """For slot 0 of a frame. Unlike ours, it is given the timing, the frequency and the noise level."""

    def __init__(self, plan: Plan) -> None:
        self._plan, ofdm = plan, plan.ofdm
        configs = [_config(plan, [layer.port for layer in ue.layers]) for ue in plan.ues]
        self._grid = PUSCHTransmitter(configs).resource_grid
        dmrs = configs[0].dmrs
        self._pilots = self._grid, dmrs.length, dmrs.additional_position, dmrs.num_cdm_groups_without_data
        self._noise = torch.tensor(Truth(plan).noise_power, dtype=torch.float32)
        self._demodulator = OFDMDemodulator(ofdm.fft_size, -_BACKOFF, ofdm.cp_lengths[0])
        self.least_squares = PUSCHLSChannelEstimator(*self._pilots, interpolation_type="lin")
        streams = StreamManagement(np.ones((1, len(configs)), bool), configs[0].num_layers)
        self._equalizer = LMMSEEqualizer(self._grid, streams)

    def lmmse(self) -> PUSCHLMMSEChannelEstimator:
        """Return its best estimator, which is given the true statistics too."""
        ofdm, channel = self._plan.ofdm, self._plan.experiment.channel
        profile = delay_profile(channel.model)
        paths = np.exp(-2j * np.pi * ofdm.scs_hz * np.outer(np.arange(ofdm.subcarriers), profile.delays_s))
        times = ofdm.body_starts[0] / ofdm.sample_rate_hz
        in_time = j0(2 * np.pi * channel.doppler_hz * (times[:, None] - times))
        in_frequency = paths * profile.powers @ paths.conj().T
        covariances = (torch.tensor(each, dtype=torch.complex64) for each in (in_time, in_frequency))
        return PUSCHLMMSEChannelEstimator(*self._pilots, *covariances, order="f-t")

    @staticmethod
    def slots(samples: np.ndarray, starts: list[int], length: int) -> torch.Tensor:
        """Cut samples[rx, sample] into Sionna's [slot, 1, rx, sample]."""
        padded = np.pad(samples, ((0, 0), (_BACKOFF, 0)))
        return torch.tensor(np.array([padded[None, :, start : start + length] for start in starts]))

    def demodulate(self, slots: torch.Tensor) -> torch.Tensor:
        guard = (self._plan.ofdm.fft_size - self._plan.ofdm.subcarriers) // 2
        return self._demodulator(slots)[..., guard:-guard]

    @torch.no_grad()
    def estimate(self, grids: torch.Tensor, estimator: object) -> np.ndarray:
        """Return h[slot, rx, layer, symbol, subcarrier]."""
        return estimator(grids, self._noise)[0][:, 0].flatten(2, 3).numpy()

    @torch.no_grad()
    def receive(self, slots: torch.Tensor) -> np.ndarray:
        """OFDM, least squares with linear interpolation, and MMSE; return [slot, layer, data symbol]."""
        grids = self.demodulate(slots)
        symbols, _ = self._equalizer(grids, *self.least_squares(grids, self._noise), self._noise)
        return symbols.flatten(1, 2).numpy()


def _config(plan: Plan, ports: list[int]) -> PUSCHConfig:
    dmrs, ue = plan.experiment.dmrs, plan.ues[0]
    config = PUSCHConfig(num_layers=len(ports), num_antenna_ports=len(ports))
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = plan.ofdm.scs_hz // 1000, plan.ofdm.prbs
    config.carrier.n_cell_id = plan.experiment.carrier.cell_id
    config.dmrs.config_type, config.dmrs.length = int(dmrs.type[-1]), ue.dmrs_length
    config.dmrs.additional_position, config.dmrs.dmrs_port_set = dmrs.additional_position, ports
    config.dmrs.num_cdm_groups_without_data = ue.cdm_groups_without_data
    return config
