"""The error of the joint Wiener filter on an SRS, given the true statistics, in closed form."""

import numpy as np
import scipy.linalg

from ota.channel.profiles import delay_profile
from ota.channel.truth import Truth
from ota.plan.frame import Plan


def srs_bound_db(plan: Plan) -> float:
    """Return the NMSE over the first UE's ports and sounded subcarriers, from one slot."""
    ofdm, profile = plan.ofdm, delay_profile(plan.experiment.channel.model)
    grid = plan.srs_grid(min(plan.srs_of(0)))
    paths = np.exp(-2j * np.pi * ofdm.scs_hz * np.outer(np.arange(ofdm.subcarriers), profile.delays_s))
    paths *= np.sqrt(profile.powers)
    pilots = np.hstack([(port[:, :, None] * paths).reshape(-1, paths.shape[1]) for port in grid])
    covariance = np.linalg.inv(pilots.conj().T @ pilots / Truth(plan).noise_power + np.eye(pilots.shape[1]))
    sounded = [paths[port.any(axis=0).reshape(-1, 12).any(axis=1).repeat(12)] for port in grid]
    energies = scipy.linalg.block_diag(*(own.conj().T @ own for own in sounded))
    ports = plan.ues[0].srs.ports if plan.ues[0].srs else 0
    own = slice(ports * paths.shape[1])
    error = np.sum((covariance * energies.T)[own, own]).real / np.trace(energies[own, own]).real
    return float(10 * np.log10(error))
