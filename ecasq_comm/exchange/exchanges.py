"""The exchanges, each written out for one slice of a tensor: encode, send, decode.

Each is a generator. It yields a collective that it has started, and is resumed once that is
complete; meanwhile other slices are coded. The arguments before `call` come from the plan.
"""

from collections.abc import Callable, Sequence

from .call import Call, Workspace
from .payload import Payload
from .plain import Copies, Stripes
from .subgroup import Steps, Subgroup, Transport

Exchange = Callable[[Call, Workspace], Steps]


def all_gather(
    ranks: Subgroup, payload: Payload, divisor: float, call: Call, space: Workspace
) -> Steps:
    """Every rank sends its frame to all, and adds all frames."""
    buffer = space.take(ranks.size * payload.nbytes)
    frames = buffer.view(ranks.size, payload.nbytes)
    send = ranks.all_gather(buffer, [payload.nbytes] * ranks.size)
    payload.encode(call, space, frames[ranks.me])
    yield send()
    payload.add(frames, call.out, divisor)


def reduce_scatter(
    ranks: Subgroup, shards: Payload, own: Payload, divisor: float, call: Call, space: Workspace
) -> Steps:
    """Every rank sends each shard to its owner, who adds them."""
    sent = space.take(shards.nbytes)
    frames = space.take(ranks.size * own.nbytes).view(ranks.size, own.nbytes)
    send = ranks.all_to_all(frames, sent, shards.sizes)
    shards.encode(call, space, sent)
    yield send()
    own.add(frames, call.out, divisor)


def two_hop(
    ranks: Subgroup,
    shards: Payload,
    own: Payload,
    means: Payload,
    divisor: float,
    call: Call,
    space: Workspace,
) -> Steps:
    """A reduce-scatter in place. Each owner then encodes its shard's mean, and sends it to all."""
    yield from reduce_scatter(ranks, shards, own, divisor, call, space)
    frames = space.take(means.nbytes)
    send = ranks.all_gather(frames, means.sizes)
    own.encode(call, space, ranks.own(frames, means.sizes))
    yield send()
    means.decode(frames, call.out)


def hierarchical(
    node: Subgroup, back: Subgroup, stripes: Stripes, across: Exchange, call: Call, space: Workspace
) -> Steps:
    """Each rank takes its node's uncompressed mean of one shard, exchanges that `across` the nodes
    with the ranks that have the same shard, and hands the result round its node.

    `back` is the node in another queue, or the next slice could not begin until this one ends.
    """
    buffer = space.take(node.size * stripes.length, call.flat.dtype)
    shards, sizes = buffer.view(node.size, -1), [stripes.length] * node.size
    stripes.pack(call.flat, shards)
    yield from node.reduce_scatter(buffer, sizes, space)
    yield from across(call._replace(flat=shards[node.me], out=shards[node.me]), space)
    yield back.all_gather(buffer, sizes)()
    stripes.unpack(shards, call.out)


def hierarchical_reduce_scatter(
    node: Subgroup,
    copies: Copies,
    sizes: Sequence[int],
    across: Exchange,
    call: Call,
    space: Workspace,
) -> Steps:
    """Each rank takes its node's uncompressed mean of the shards whose owners have its place in
    their nodes, and reduce-scatters those `across` the nodes.
    """
    buffer = space.take(sum(sizes), call.flat.dtype)
    copies.pack(call.flat, buffer)
    yield from node.reduce_scatter(buffer, sizes, space)
    yield from across(call._replace(flat=node.own(buffer, sizes)), space)


def all_reduce(transport: Transport, divisor: float, call: Call, space: Workspace) -> Steps:
    """The library's own, of the whole tensor, as DDP makes it without a hook."""
    yield transport.all_reduce(call.flat.mul_(1 / divisor))
