from collections.abc import Mapping

import numpy as np
import torch


def assert_same(actual, expected):
    """Equal in every type, dtype, shape and bit, all the way down."""
    assert type(actual) is type(expected)
    if isinstance(expected, torch.Tensor):
        assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
        bits = [
            t.cpu().flatten().contiguous().view(torch.uint8)
            for t in (actual, expected)
            if t.numel()
        ]
        assert not bits or torch.equal(*bits)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(actual, expected, strict=True)
    elif isinstance(expected, Mapping):
        assert_same(list(actual.items()), list(expected.items()))
    elif isinstance(expected, list | tuple):
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
    else:
        assert actual == expected
