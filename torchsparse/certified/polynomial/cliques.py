"""Groups of variables for a sparse relaxation, with the running intersection property (27)."""

from collections.abc import Collection, Iterable


def find_cliques(
    count: int, supports: Iterable[Collection[int]]
) -> list[tuple[tuple[int, ...], int | None]]:
    """The maximal cliques of a chordal graph in which each support is a clique.

    Returns:
        Pairs ``(variables, parent)``. All that a clique shares with earlier ones lies in its
        parent, which is the position of one of them, or None if it shares nothing.

    Example:
        >>> find_cliques(3, [(0, 1), (1, 2)])
        [((1, 2), None), ((0, 1), 0)]
    """
    neighbours: dict[int, set[int]] = {variable: set() for variable in range(count)}
    for support in supports:
        for variable in support:
            neighbours[variable].update(set(support) - {variable})

    def fill(variable: int) -> tuple[int, int]:
        around = neighbours[variable]
        return sum(len(around - neighbours[other]) - 1 for other in around), len(around)

    # Eliminating by least fill adds no edge to a graph that is chordal already.
    eliminated, fills = [], {variable: fill(variable) for variable in neighbours}
    while neighbours:
        variable = min(neighbours, key=fills.__getitem__)
        around = neighbours.pop(variable)
        for other in around:
            neighbours[other] = (neighbours[other] | around) - {other, variable}
        fills |= {near: fill(near) for near in around.union(*(neighbours[i] for i in around))}
        eliminated.append((variable, around))

    # In reverse, each variable meets earlier ones only in a set that some clique holds.
    cliques: list[set[int]] = []
    parents: list[int | None] = []
    for variable, around in reversed(eliminated):
        if around in cliques:
            cliques[cliques.index(around)].add(variable)
        else:
            holders = (i for i, clique in enumerate(cliques) if around and around <= clique)
            parents.append(next(holders, None))
            cliques.append(around | {variable})
    return [(tuple(sorted(c)), parent) for c, parent in zip(cliques, parents, strict=True)]
