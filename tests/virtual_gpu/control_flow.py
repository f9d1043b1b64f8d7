"""Finds where lanes that part at a branch meet again."""

from tests.virtual_gpu.native import Kind


def set_rejoins(code):
    """Points each branch at its nearest post-dominator: the first place on every way to the end.

    The last instruction of `code` is an exit, which stands for all the others.
    """
    end = len(code) - 1
    jumps = {at: step.target for at, step in enumerate(code) if step.kind == Kind.BRANCH}
    jumps |= {at: end for at in range(end) if code[at].kind == Kind.EXIT and code[at].guard < 0}
    starts = sorted({0, end, *(at + 1 for at in jumps), *jumps.values()})
    number = {start: index for index, start in enumerate(starts)}

    successors = []
    for following in starts[1:]:
        last = following - 1
        targets = [jumps.get(last, following), *([following] if code[last].guard >= 0 else [])]
        successors.append([number[target] for target in targets])

    dominators = _post_dominators(successors)
    block_with = {members: index for index, members in enumerate(dominators)}
    for at in jumps:
        block = number[at + 1] - 1
        # Post-dominators form a chain, so the nearest has all of them but the block itself.
        nearest = block_with.get(dominators[block] & ~(1 << block), number[end])
        code[at].rejoin = starts[nearest]


def _post_dominators(successors):
    """For each straight run of code, a bit set of the runs that every way to the end passes."""
    last = len(successors)
    everything = (2 << last) - 1
    dominators = [*[everything] * last, 1 << last]
    changed = True
    while changed:
        changed = False
        for block in reversed(range(last)):
            common = everything
            for successor in successors[block]:
                common &= dominators[successor]
            if common | 1 << block != dominators[block]:
                dominators[block], changed = common | 1 << block, True
    return dominators
