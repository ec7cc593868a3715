"""The paper's definitions, value by value, and exhaustive search. No code from the solver."""

import math
import random
from bisect import bisect_left
from collections import Counter
from itertools import combinations

import torch


def measure(x, levels):
    """vNMSE, entropy and surrogate entropy of unbiased rounding to the adjacent levels."""
    error, outputs, symbols = 0.0, Counter(), Counter()
    for value in x:
        if len(levels) == 1:
            assert value == levels[0]
            return 0.0, 0.0, 0.0
        i = max(bisect_left(levels, value), 1)
        low, high = levels[i - 1], levels[i]
        assert low <= value <= high
        error += (high - value) * (value - low)
        for level, chance in (low, high - value), (high, value - low):
            outputs[level] += chance / (high - low) / len(x)
            symbols[i, level] += chance / (high - low) / len(x)
    return error / sum(v * v for v in x), _entropy(outputs), _entropy(symbols)


def _entropy(shares):
    return -sum(share * math.log2(share) for share in shares.values() if share > 0)


def every_quantizer(x, candidates, max_levels):
    """`measure` of each subset of the candidates that spans the values."""
    return [
        measure(x, levels)
        for size in range(1, max_levels + 1)
        for levels in combinations(sorted(set(candidates)), size)
        if levels[0] <= min(x) and levels[-1] >= max(x)
    ]


def best_time_share(outcomes, bits):
    """The least vNMSE of any mix of two quantizers within the budget; inf if there is none."""
    within = [(d, h) for d, h, _ in outcomes if h <= bits]
    beyond = [(d, h) for d, h, _ in outcomes if h > bits]
    mixes = [d + (e - d) * (bits - h) / (g - h) for d, h in within for e, g in beyond]
    return min([d for d, _ in within] + mixes, default=math.inf)


def small_case(seed):
    """Values, candidates, max_levels and λ. Whole numbers give ties, repeats and exact hits."""
    rng = random.Random(seed)
    draw = rng.choice([lambda: rng.randint(-4, 4), lambda: rng.gauss(0, 2), lambda: rng.random()])
    x = [float(draw()) for _ in range(rng.randint(1, 14))]
    x += [*rng.choices(x, k=rng.randint(0, 6)), 1.0]
    candidates = [float(draw()) for _ in range(rng.randint(0, 4))] + rng.choices(x, k=2)
    for _ in range(rng.randint(1, 2)):
        candidates += [min(x) - rng.choice([0, 0, 1, 7]), max(x) + rng.choice([0, 0, 1, 7])]
    return x, candidates, rng.randint(2, 7), rng.choice([0, 0.003, 0.03, 0.1, 0.5, 2, 50])


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def cost(quantizer, lam):
    return quantizer.vnmse + lam * quantizer.entropy
