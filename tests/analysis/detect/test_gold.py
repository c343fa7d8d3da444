import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ota.analysis.detect import gold


def literal_pilots(c_init, first, count):
    """TS 38.211 5.2.1 and 6.4.1.1.1.1, a bit at a time."""
    x1, x2 = [1] + [0] * 30, [(c_init >> i) & 1 for i in range(31)]
    for n in range(1600 + 2 * (first + count)):
        x1.append(x1[n + 3] ^ x1[n])
        x2.append(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n])
    signs = 1 - 2 * (np.array(x1) ^ x2)[1600 + 2 * first :][: 2 * count]
    return (signs[::2] + 1j * signs[1::2]) / np.sqrt(2)


@given(
    st.integers(0, 65535),
    st.integers(0, 1),
    st.integers(0, 1119),
    st.integers(0, 6 * 2474 - 16),
    st.sampled_from([2, 4]),
)
def test_sixteen_pilots_give_the_seed(identity, n_scid, symbol, m, lag):
    c_init = (2**17 * (symbol + 1) * (2 * identity + 1) + 2 * identity + n_scid) % 2**31
    sent = literal_pilots(c_init, m, 16)
    np.testing.assert_allclose(gold.pilots(c_init, m + np.arange(16)), sent, atol=1e-6)
    steps = np.rint(np.angle(sent[lag:] / sent[:-lag]) / (np.pi / 2)).astype(int)
    solutions = gold.solve(steps, lag, slice(max(m - 50, 0), m + 50), 1120, 0)
    assert (2 * identity + n_scid, symbol, m) in zip(*solutions, strict=True)
