import numpy as np

from streamosel._numerics.elementary import quick_sincos, sincos, tanh


def test_polynomials_match_numpy():
    x = np.concatenate([np.linspace(-40, 40, 1001), np.arange(-8, 9) * np.pi / 2])
    assert np.abs([sincos(a) for a in x] - np.c_[np.sin(x), np.cos(x)]).max() < 1e-14
    assert np.abs([quick_sincos(a) for a in x] - np.c_[np.sin(x), np.cos(x)]).max() < 1e-7
    assert np.abs([tanh(a) for a in x] - np.tanh(x)).max() < 1e-13
