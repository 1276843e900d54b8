"""The two passes over the data as fused Numba loops. `passes.TorchPasses` is their plain twin.

θ holds the slopes and then the intercept, for predictors less their `centre`. Sums over a batch
are taken in the precision of `x`, and sums over batches in double precision.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from fmgd_torch.glm.fitting.simd import (
    VECTOR_BYTES,
    lane_sum,
    load,
    load_one,
    multiply_add,
    prefetch,
    splat,
    store,
)

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

FAMILY_CODES = {"linear": 0, "logistic": 1, "poisson": 2}
_LINEAR, _LOGISTIC, _POISSON = FAMILY_CODES.values()
_LARGEST_ETA = 64.0
_BLOCK_ROWS = 64  # With this many rows, two blocks of 50 float32 columns fit in the CPU's L1 cache.
_ROWS_PER_SUM = 32 * _BLOCK_ROWS


def _compiled(function: Function) -> Function:
    # These fastmath flags let sums be reordered, but still let NaN and infinity propagate.
    options = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "nogil": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Numba found no writable folder in which to cache the compiled code.
        return cast(Function, numba.njit(**options)(function))


@_compiled
def epoch(
    family: int,
    x: Array,
    y: Array,
    batches: Array,
    centre: Array,
    gain: Array,
    theta: Array,
    total: Array,
) -> None:
    """Step θ ← θ − gain·∇L(θ) on each (start, stop) of `batches`, and add each θ to `total`."""
    p = x.shape[1]
    width = _padded(p + 1, x)
    slopes, gradient, step = (
        np.zeros(width, x.dtype),
        np.zeros(width, x.dtype),
        np.zeros(width, x.dtype),
    )
    padded_gain = _aligned(p + 1, width, x)
    for j in range(p + 1):
        for k in range(p + 1):
            padded_gain[j, k] = gain[k, j]
    longest = 0
    for m in range(len(batches)):
        longest = max(longest, batches[m, 1] - batches[m, 0])
    residuals = np.empty(longest, x.dtype)
    # The loop below is limited by how fast `x` arrives from memory. So while it works on one batch,
    # it prefetches the next one into the CPU's cache, spread over the whole step. The three matrix
    # products prefetch as they go, in strides of `pace` elements. `_fetch` requests `burst`
    # elements after the first product, and all that remain after the last.
    burst = longest * p // 12
    vectors = _padded(p, x) * x.itemsize // VECTOR_BYTES
    pace = (longest * p - 2 * burst) // (vectors * (longest + p // 2)) + 1
    for m in range(len(batches)):
        start, stop = batches[m, 0], batches[m, 1]
        batch = _with_margin(x, start, stop)
        intercept = float(theta[p])
        for j in range(p):
            slopes[j] = theta[j]
            intercept -= slopes[j] * centre[j]
        upcoming = batches[min(m + 1, len(batches) - 1), 0]
        ahead = _row_products(batch, slopes, residuals, x, upcoming * p, pace)
        ahead = _fetch(x, ahead, burst)
        residual_sum = _to_residuals(family, residuals, intercept, y[start:stop])
        _fetch(y, upcoming, longest)
        ahead = _column_products(batch, residuals, gradient, x, ahead, pace)
        for j in range(p):
            gradient[j] -= centre[j] * residual_sum
        gradient[p] = residual_sum
        ahead = _column_products(padded_gain, gradient, step, x, ahead, pace)
        _fetch(x, ahead, (upcoming + longest) * p - ahead)
        for j in range(p + 1):
            total[j] += theta[j]
            theta[j] -= step[j]


@_compiled
def derivatives(family: int, x: Array, y: Array, centre: Array, theta: Array, sums: Array) -> float:
    """Return the loss. Add the Hessian's lower triangle to `sums`, and the gradient below it."""
    p = x.shape[1]
    width, lanes = _padded(p + 2, x), VECTOR_BYTES // x.itemsize
    keep, shift, slopes = (
        np.zeros(width, x.dtype),
        np.zeros(width, x.dtype),
        np.zeros(width, x.dtype),
    )
    for j in range(p):
        keep[j], shift[j], slopes[j] = 1, -centre[j], theta[j]
    shift[p] = 1
    # Row i of `z` is (x − centre, 1), and row i of `weighted` is (w·z, residual), where w is the
    # row's variance. So the one product weightedᵀ @ z gives both the Hessian and the gradient.
    z, weighted = _aligned(_BLOCK_ROWS, width, x), _aligned(_BLOCK_ROWS, width, x)
    products = _aligned(width, width, x)
    eta, weights = np.empty(_BLOCK_ROWS), np.empty(_BLOCK_ROWS)
    zero = splat(x.dtype.type(0))
    loss = 0.0
    for start in range(0, len(x), _BLOCK_ROWS):
        rows = min(_BLOCK_ROWS, len(x) - start)
        block = _with_margin(x, start, start + rows)
        for i in range(rows):
            terms = zero
            for j in range(0, width, lanes):
                values = multiply_add(load(block, i * p + j), load(keep, j), load(shift, j))
                store(z, i * width + j, values)
                terms = multiply_add(values, load(slopes, j), terms)
            eta[i] = lane_sum(terms) + theta[p]
        loss += _loss_terms(family, eta, y[start : start + rows], weights)
        for i in range(rows):
            weight = splat(x.dtype.type(weights[i]))
            for j in range(0, width, lanes):
                store(weighted, i * width + j, multiply_add(load(z, i * width + j), weight, zero))
            weighted[i, p + 1] = eta[i]
        _add_lower_product(weighted, z, rows, p + 2, products, x, (start + rows) * p)
        # The gradient needs more precision than the Hessian, so it is moved to the float64 `sums`
        # after every block, and the Hessian only every `_ROWS_PER_SUM` rows.
        for k in range(p + 1):
            sums[p + 1, k] += products[p + 1, k]
            products[p + 1, k] = 0
        if (start + rows) % _ROWS_PER_SUM == 0 or start + rows == len(x):
            for j in range(p + 1):
                for k in range(j + 1):
                    sums[j, k] += products[j, k]
            products.fill(0)
    return loss


@_compiled
def _with_margin(x: Array, start: int, stop: int) -> Array:
    """x[start:stop], followed in memory by two vectors of finite numbers, or of more of x.

    The loops read a row in whole vectors, and so run on into what follows, times zero.
    """
    p, margin = x.shape[1], 2 * VECTOR_BYTES // x.itemsize
    if (len(x) - stop) * p >= margin:
        return x[start:stop]
    size = (stop - start) * p
    copy = np.zeros(size + margin, x.dtype)[:size].reshape(stop - start, p)
    for i in range(stop - start):
        for j in range(p):
            copy[i, j] = x[start + i, j]
    return copy


@_compiled
def _row_products(matrix: Array, vector: Array, out: Array, x: Array, ahead: int, pace: int) -> int:
    """out ← matrix @ vector. Also prefetch x from `ahead` on, and return the next offset."""
    (rows, p), lanes = matrix.shape, VECTOR_BYTES // matrix.itemsize
    for i in range(0, rows - 3, 4):
        a = b = c = d = splat(matrix.dtype.type(0))
        for j in range(0, p, lanes):
            prefetch(x, ahead)
            prefetch(x, ahead + pace)
            ahead += 2 * pace
            factor = load(vector, j)
            a = multiply_add(load(matrix, i * p + j), factor, a)
            b = multiply_add(load(matrix, (i + 1) * p + j), factor, b)
            c = multiply_add(load(matrix, (i + 2) * p + j), factor, c)
            d = multiply_add(load(matrix, (i + 3) * p + j), factor, d)
        out[i], out[i + 1], out[i + 2], out[i + 3] = (
            lane_sum(a),
            lane_sum(b),
            lane_sum(c),
            lane_sum(d),
        )
    for i in range(rows - rows % 4, rows):
        a = splat(matrix.dtype.type(0))
        for j in range(0, p, lanes):
            a = multiply_add(load(matrix, i * p + j), load(vector, j), a)
        out[i] = lane_sum(a)
    return ahead


@_compiled
def _column_products(
    matrix: Array, vector: Array, out: Array, x: Array, ahead: int, pace: int
) -> int:
    """out ← vector @ matrix, prefetching x as `_row_products` does."""
    (rows, p), lanes = matrix.shape, VECTOR_BYTES // matrix.itemsize
    for j in range(0, p, lanes):
        # Even and odd rows have separate sums, so that the CPU can work on both at once.
        even = odd = splat(matrix.dtype.type(0))
        for i in range(0, rows - 1, 2):
            prefetch(x, ahead)
            ahead += pace
            even = multiply_add(load(matrix, i * p + j), load_one(vector, i), even)
            odd = multiply_add(load(matrix, (i + 1) * p + j), load_one(vector, i + 1), odd)
        if rows % 2:
            even = multiply_add(load(matrix, (rows - 1) * p + j), load_one(vector, rows - 1), even)
        store(out, j, multiply_add(even, splat(matrix.dtype.type(1)), odd))
    return ahead


@_compiled
def _fetch(array: Array, first: int, count: int) -> int:
    for offset in range(first, first + count, VECTOR_BYTES // array.itemsize):
        prefetch(array, offset)
    return first + count


@_compiled
def _add_lower_product(
    left: Array, right: Array, rows: int, size: int, out: Array, x: Array, ahead: int
) -> None:
    """out += leftᵀ @ right on and below the diagonal, in tiles that stay in registers."""
    width, lanes = out.shape[1], VECTOR_BYTES // out.itemsize
    end = ahead + rows * x.shape[1]
    for j in range(0, size, 4):
        for k in range(0, j + 1, lanes):
            tile = j * width + k
            a, b = load(out, tile), load(out, tile + width)
            c, d = load(out, tile + 2 * width), load(out, tile + 3 * width)
            for _ in range(12):
                prefetch(x, min(ahead, end))
                ahead += lanes
            for i in range(rows):
                values = load(right, i * width + k)
                a = multiply_add(load_one(left, i * width + j), values, a)
                b = multiply_add(load_one(left, i * width + j + 1), values, b)
                c = multiply_add(load_one(left, i * width + j + 2), values, c)
                d = multiply_add(load_one(left, i * width + j + 3), values, d)
            store(out, tile, a)
            store(out, tile + width, b)
            store(out, tile + 2 * width, c)
            store(out, tile + 3 * width, d)


@_compiled
def _to_residuals(family: int, values: Array, intercept: float, y: Array) -> float:
    """Turn xᵀβ into mean − y, in place, and return the sum."""
    total = 0.0
    for i in range(len(y)):
        mean = values[i] + intercept
        if family == _LOGISTIC:
            mean = 1 / (1 + _exp(-mean))
        elif family == _POISSON:
            mean = _exp(mean)
        values[i] = mean - y[i]
        total += values[i]
    return total


@_compiled
def _loss_terms(family: int, eta: Array, y: Array, weights: Array) -> float:
    """Turn η into mean − y, in place; fill in the variances; return the loss."""
    loss = 0.0
    if family == _LINEAR:
        for i in range(len(y)):
            eta[i], weights[i] = eta[i] - y[i], 1
            loss += eta[i] ** 2 / 2
    elif family == _POISSON:
        for i in range(len(y)):
            weights[i] = _exp(eta[i])
            # `_exp` stops growing at `_LARGEST_ETA`, while `y * eta` does not. Beyond that point
            # the computed loss would fall as η grows, and a diverging fit would look like a good
            # one. So the loss is infinite there.
            loss += weights[i] - y[i] * eta[i] if eta[i] < _LARGEST_ETA else math.inf
            eta[i] = weights[i] - y[i]
    else:
        # The factors 1 + odds are multiplied together, so that the block needs only one logarithm.
        # Each is at most 2, so the product cannot overflow.
        product = 1.0
        for i in range(len(y)):
            odds = _exp(-abs(eta[i]))
            product *= 1 + odds
            loss += max(eta[i], 0) - y[i] * eta[i]
            lesser = odds / (1 + odds)
            weights[i] = lesser * (1 - lesser)
            # Computing the residual directly as mean − y would lose precision as the mean nears 1.
            sign = 1 - 2 * y[i]
            eta[i] = sign * (lesser if sign * eta[i] < 0 else 1 - lesser)
        loss += math.log(product)
    return loss


@_compiled
def _exp(x: float) -> float:
    """exp(x / 256) by its series, to the 256th power: good to 1e-13, and it vectorises."""
    t = min(max(x, -_LARGEST_ETA), _LARGEST_ETA) / 256
    tail = 1 / 720 + t * (1 / 5040 + t * (1 / 40320 + t * (1 / 362880 + t * (1 / 3628800))))
    power = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * tail)))))
    for _ in range(8):
        power *= power
    return power


@_compiled
def _padded(count: int, like: Array) -> int:
    lanes = VECTOR_BYTES // like.itemsize
    return -(-count // lanes) * lanes


@_compiled
def _aligned(rows: int, width: int, like: Array) -> Array:
    """Zeros whose vectors do not straddle cache lines."""
    spare = np.zeros(rows * width + VECTOR_BYTES, like.dtype)
    first = -np.int64(spare.ctypes.data) % VECTOR_BYTES // like.itemsize
    return spare[first : first + rows * width].reshape(rows, width)
