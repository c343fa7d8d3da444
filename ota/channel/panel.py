"""Antenna panels: element positions, patterns and polarization (TR 38.901 7.1 and 7.3)."""

from dataclasses import dataclass

import numpy as np

from ota.arrays import Real
from ota.errors import InputError
from ota.experiment.channel import ArraySection

# The sector element of Table 7.3-1.
_BEAMWIDTH_DEG = 65.0
_FLOOR_DB = 30.0
_PEAK_GAIN_DB = 8.0


@dataclass(frozen=True, eq=False)
class Panel:
    """In its own frame a panel lies in the y-z plane and looks along x."""

    positions: Real
    """In wavelengths, [antenna, xyz]."""
    slants: Real
    """In radians from the vertical, [antenna]."""
    sector: bool
    rotation: Real
    """From the panel's frame to the global one."""

    def response(self, azimuths: Real, zeniths: Real) -> np.ndarray:
        """Return field times array phase at global angles in radians, [*ray, antenna, theta or phi]."""
        frame = spherical_frame(azimuths, zeniths) @ self.rotation
        x, y, z = np.moveaxis(frame[..., 0, :], -1, 0)
        own_azimuths, own_zeniths = np.arctan2(y, x), np.arccos(z.clip(-1, 1))
        # Polarization model 2 (7.3-4, 7.3-5), and then the turn of 7.1-11.
        to_global = spherical_frame(own_azimuths, own_zeniths)[..., 1:, :] @ frame[..., 1:, :].swapaxes(
            -1, -2
        )
        field = np.stack([np.cos(self.slants), np.sin(self.slants)], axis=1) @ to_global
        if self.sector:
            off_axis = np.degrees(np.hypot(own_azimuths, own_zeniths - np.pi / 2))
            gain_db = _PEAK_GAIN_DB - np.minimum(12 * (off_axis / _BEAMWIDTH_DEG) ** 2, _FLOOR_DB)
            field *= 10 ** (gain_db / 20)[..., None, None]
        return np.asarray(field * np.exp(2j * np.pi * frame[..., 0, :] @ self.positions.T)[..., None])


def spherical_frame(azimuths: Real, zeniths: Real) -> Real:
    """Return the unit vectors r, theta and phi, [*angle, vector, xyz] (7.1-6, 7.1-13, 7.1-14)."""
    cos_a, sin_a, cos_z, sin_z = np.cos(azimuths), np.sin(azimuths), np.cos(zeniths), np.sin(zeniths)
    vectors = [
        sin_z * cos_a,
        sin_z * sin_a,
        cos_z,
        cos_z * cos_a,
        cos_z * sin_a,
        -sin_z,
        -sin_a,
        cos_a,
        0 * cos_a,
    ]
    return np.stack(vectors, axis=-1).reshape(*np.shape(azimuths), 3, 3)


def layout(section: ArraySection, antennas: int, key: str) -> tuple[int, int, int]:
    """Return the polarizations, columns and rows of a panel of so many antennas."""
    rows = section.rows
    for polarizations in (section.polarizations,) if section.polarizations else (2, 1):
        columns = section.columns or antennas // (rows * polarizations)
        if polarizations * columns * rows == antennas:
            return polarizations, columns, rows
    given = ", ".join(
        f"{name} = {value}"
        for name in ("rows", "columns", "polarizations")
        if (value := getattr(section, name))
    )
    other = "channel.rx_antennas" if key == "rx_array" else "ue.precoding.antenna_ports"
    raise InputError(
        f"channel.{key}: a panel with {given} cannot have the {antennas} antennas of that end.\n"
        f"Make rows times columns times polarizations {antennas}, or change {other}."
    )


def build_panel(section: ArraySection, antennas: int, key: str, at_base_station: bool) -> Panel:
    """Number the antennas as TS 38.214 5.2.2.2.1 does ports: row fastest, then column, then polarization."""
    polarizations, columns, rows = shape = layout(section, antennas, key)
    polarization, column, row = np.indices(shape).reshape(3, -1)
    positions = (
        np.stack([0 * row, column - (columns - 1) / 2, (rows - 1) / 2 - row], axis=1) * section.spacing
    )
    slant = section.slant_deg
    if slant is None:
        slant = 45 if at_base_station and polarizations == 2 else 0
    slants = 90 * polarization - slant if polarizations == 2 else np.full(antennas, slant)
    bearing = section.bearing_deg + (0 if at_base_station else 180)
    ahead, down, left = spherical_frame(np.radians(bearing), np.radians(90 + section.downtilt_deg))
    rotation = np.stack([ahead, left, -down], axis=1)
    return Panel(positions, np.radians(slants), section.pattern == "sector", rotation)
