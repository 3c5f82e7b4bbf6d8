"""Small graphs of streets, and the turns that the library finds in them."""

import networkx as nx

import fastserd as fs


def street_graph(positions, edges, crs=None):
    """Return a multigraph. An edge is (u, v) or (u, v, geometry), and has the length 1."""
    graph = nx.MultiDiGraph(**({} if crs is None else {"crs": crs}))
    graph.add_nodes_from((node, {"x": x, "y": y}) for node, (x, y) in positions.items())
    for u, v, *geometry in edges:
        graph.add_edge(u, v, length=1.0, **({"geometry": geometry[0]} if geometry else {}))
    return graph


def angles_of(graph, name=lambda turn: turn.nodes):
    """Return the angle of every turn by its `name`."""
    angles = {}

    def record(turn):
        angles[name(turn)] = turn.angle
        return 0

    fs.interop.from_networkx(graph, [], {"angle": record})
    return angles
