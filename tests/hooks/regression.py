"""A small network that learns a fixed random function, for the tests of local steps."""

import torch
from torch import nn
from torch.nn import functional

INPUTS = 64


def network(seed=0, width=255):
    """An odd width gives uneven shards."""
    torch.manual_seed(seed)
    hidden = [nn.Linear(INPUTS, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()]
    return nn.Sequential(*hidden, nn.Linear(width, 1))


def loss(model, step, replica, rows=32):
    weight = next(model.parameters())
    generator = torch.Generator().manual_seed(1000 * step + replica)
    x = torch.randn(rows, INPUTS, generator=generator).to(weight.device, weight.dtype)
    return functional.mse_loss(model(x), x[:, :8].sum(1, keepdim=True).sin() + x[:, 8:9])


def weights(model):
    """All parameters in one row, gathered if they are sharded."""
    whole = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    return torch.cat([each.detach().flatten() for each in whole])
