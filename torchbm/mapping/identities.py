"""Decoration and star-triangle, in forms where nothing cancels. Couplings include beta."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

LOG_2 = math.log(2)


class Star(NamedTuple):
    weights: Tensor  # [3, ...]
    visible_fields: Tensor  # [3, ...]
    hidden_field: Tensor
    log_factor: Tensor


def log_2cosh(x: Tensor) -> Tensor:
    return torch.logaddexp(x, -x)


def precise_sum(parts: list[Tensor]) -> Tensor:
    """The sum over the rows of all `parts` [rows, columns], rounded about once.

    At strong coupling, large terms cancel. Their whole parts add up without any rounding.
    """
    joined = torch.cat(parts)
    whole = joined.detach().round()
    return whole.sum(0) + (joined - whole).sum(0)


def decoration(coupling: Tensor) -> tuple[Tensor, Tensor]:
    """W and log D such that exp(J a b) = D sum_h exp(W (a + sgn(J) b) h)."""
    size = coupling.abs()
    return size + 0.5 * torch.log1p(torch.sqrt(-torch.expm1(-4 * size))), -size - LOG_2


def star_triangle(triple: Tensor, pairs: Tensor) -> Star:
    """W, a, b and log D such that

        exp(M s1 s2 s3 + J1 s2 s3 + J2 s3 s1 + J3 s1 s2) = D sum_h exp(sum (W h + a) s + b h).

    `triple` is M [...] and `pairs` is J [3, ...]. They need |M| < |J| and J1 J2 J3 > 0, or
    else all four zero.
    """
    idle = pairs[0] == 0
    sign, size = pairs.sign(), torch.where(idle, 1.0, pairs.abs())
    log_s, log_c = _log_sinh(2 * size), log_2cosh(2 * size) - LOG_2
    above = _log_sinh(2 * (size + triple))
    below = _log_sinh(2 * (size - triple))
    log_d, log_sss = above + below, log_s.sum(0, keepdim=True)
    squares = [
        2 * (log_s + log_s.roll(1, 0)),
        LOG_2 + 2 * log_sss,
        LOG_2 + log_sss + log_c.sum(0, keepdim=True),
        2 * _log_sinh(2 * triple.abs())[None],
    ]
    log_r = torch.cat(squares).logsumexp(0) / 2
    weights = sign * _asinh_exp(log_r - log_d / 2) / 2
    log_b = log_r + _log_sinh(4 * triple.abs()) - LOG_2 - log_d.sum(0) / 2
    hidden_field = -triple.sign() * _asinh_exp(log_b) / 2
    visible_fields = sign * (above - below) / 4
    # Compare both sides at s = sgn J, where every pair is satisfied.
    left = triple + pairs.abs().sum(0)
    right = (sign * visible_fields).sum(0) + log_2cosh(weights.abs().sum(0) + hidden_field)
    return Star(weights, visible_fields, hidden_field, left - right)


def star_square(size: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """W, P and log D such that, for K = `size` of at least 0,

    exp(-K s1 s2 s3 s4) = D sum_h exp(W h (s1 + s2 + s3 + s4) + P sum over pairs of s s).
    """
    tanh = (-torch.expm1(-8 * size)) ** 0.25  # of 2 W
    weight = 2 * size + torch.log1p(tanh) / 2 + torch.log1p(tanh**2) / 4
    pair = -size - torch.log1p(tanh**2) / 4  # as cosh 4W = (1 + tanh^2) / (1 - tanh^2)
    return weight, pair, 2 * pair - size - LOG_2


def trace_between(field: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
    """Sum out a spin between a and b.

    Gives c, f, g, J with log 2cosh(field + first a + second b) = c + f a + g b + J a b.
    """
    both = log_2cosh(field + first + second)
    neither = log_2cosh(field - first - second)
    only_a = log_2cosh(field + first - second)
    only_b = log_2cosh(field - first + second)
    return (
        (both + neither + only_a + only_b) / 4,
        (both - neither + (only_a - only_b)) / 4,
        (both - neither - (only_a - only_b)) / 4,
        (both + neither - (only_a + only_b)) / 4,
    )


def _log_sinh(x: Tensor) -> Tensor:
    return x + torch.log(-torch.expm1(-2 * x)) - LOG_2


def _asinh_exp(x: Tensor) -> Tensor:
    # Past 30, asinh(y) = log 2y to rounding, and exp could overflow.
    return torch.where(x > 30, x + LOG_2, torch.asinh(x.clamp(max=30).exp()))
