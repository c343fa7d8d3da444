"""The error of the per-slot joint Wiener filter that knows the true statistics, worked out in closed form."""

import numpy as np
import scipy.linalg
from scipy.special import j0

from ota.channel.profiles import delay_profile
from ota.channel.truth import Truth
from ota.plan.frame import Plan


def wiener_bound_db(plan: Plan, with_self_interference: bool = True) -> float:
    """Return the NMSE over all ports of one UE without precoding, each through the loopback's profile.

    Doppler leaks power between subcarriers, and paths beyond the prefix between symbols. No estimator of
    one channel value per element can model that, so by default the filter counts it as noise.
    """
    ofdm, channel, grant = plan.ofdm, plan.experiment.channel, plan.slots[0][0]
    profile, ue, part = delay_profile(channel.model), grant.ue, grant.layout.parts[0]
    symbol_s = (ofdm.fft_size + ofdm.short_cp) / ofdm.sample_rate_hz
    symbols = np.array(grant.layout.dmrs_symbols)
    powers, vectors = np.linalg.eigh(
        j0(2 * np.pi * channel.doppler_hz * symbol_s * (symbols[:, None] - symbols))
    )
    in_time = vectors * np.sqrt(powers.clip(0))
    in_frequency = np.exp(-2j * np.pi * ofdm.scs_hz * np.outer(part.subcarriers, profile.delays_s))
    in_frequency *= np.sqrt(profile.powers)

    noise = Truth(plan).noise_power
    if with_self_interference:
        late = (profile.delays_s - ofdm.short_cp / ofdm.sample_rate_hz).clip(0) * ofdm.scs_hz
        leak = (np.pi * channel.doppler_hz / ofdm.scs_hz) ** 2 / 6 + 2 * late @ profile.powers
        noise += leak * len(ue.layers)

    # One column for each independent weight: port, mode in time, path.
    columns = []
    for layer in ue.layers:
        pattern = ue.port_patterns[layer.port]
        sent = (grant.dmrs_sequence[layer.cdm_group] * pattern.frequency_cover)[:, part.subcarriers]
        sent = sent * np.resize(pattern.time_cover[: ue.dmrs_length], len(symbols))[:, None]
        columns.append(sent.reshape(-1, 1) * np.kron(in_time, in_frequency))
    pilots = np.hstack(columns)
    covariance = np.linalg.inv(pilots.conj().T @ pilots / noise + np.eye(pilots.shape[1]))
    wanted = np.kron(in_time.reshape(-1, ue.dmrs_length, len(symbols)).mean(axis=1), in_frequency)
    energies = scipy.linalg.block_diag(*[wanted.conj().T @ wanted] * len(ue.layers))
    return float(10 * np.log10(np.sum(covariance * energies.T).real / np.trace(energies).real))
