"""QSGD (Alistarh et al., 2017) as a DDP hook: uniform stochastic rounding, codes of fixed length.

Each block is scaled by its largest magnitude, as in that paper's experiments. The scales come on
top of `bits`, which gives this rival 0.06 bit a value more than ECASQ has.
"""

from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn import functional

BLOCK = 512


def encode(x: Tensor, bits: int, generator: torch.Generator) -> Tensor:
    """The fp32 scales and then the packed codes of flat `x`, as bytes."""
    top = 2 ** (bits - 1) - 1
    blocks = functional.pad(x.float(), (0, -len(x) % BLOCK)).view(-1, BLOCK)
    scales = blocks.abs().amax(1, keepdim=True).clamp_(min=torch.finfo().tiny) / top
    codes = torch.rand(blocks.shape, generator=generator, device=x.device).addcdiv_(blocks, scales)
    codes = codes.add_(top).clamp_(0, 2 * top).byte().view(8 // bits, -1)
    packed = sum(part << (bits * place) for place, part in enumerate(codes))
    return torch.cat([scales.flatten().view(torch.uint8), packed])


def decode(message: Tensor, bits: int, count: int) -> Tensor:
    scales, packed = message.tensor_split([4 * -(-count // BLOCK)])
    codes = torch.cat([(packed >> shift) & (2**bits - 1) for shift in range(0, 8, bits)])
    blocks = codes.view(-1, BLOCK).float().sub_(2 ** (bits - 1) - 1)
    return blocks.mul_(scales.view(torch.float32)[:, None]).flatten()[:count]


@dataclass
class QSGDState:
    bits: int
    bytes_sent: int = 0


def qsgd_hook(state: QSGDState, bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
    return qsgd_mean(state, bucket.buffer())


def qsgd_mean(state: QSGDState, flat: Tensor) -> torch.futures.Future[Tensor]:
    ranks = dist.get_world_size()
    generator = torch.Generator(flat.device).manual_seed(int(torch.randint(2**62, ())))
    message = encode(flat, state.bits, generator)
    state.bytes_sent += (ranks - 1) * len(message)
    messages = [torch.empty_like(message) for _ in range(ranks)]

    def average(gathered: torch.futures.Future) -> Tensor:
        gathered.value()
        flat.zero_()
        for each in messages:
            flat.add_(decode(each, state.bits, len(flat)), alpha=1 / ranks)
        return flat

    return dist.all_gather(messages, message, async_op=True).get_future().then(average)
