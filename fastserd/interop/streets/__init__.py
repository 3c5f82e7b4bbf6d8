"""From a NetworkX graph of streets to a route choice model, and from its results back to the graph.

Start with `build.py`.

    build.py     `from_networkx`
    streets.py   `Streets`, which translates trips, routes and flows
    links.py     the numbering of nodes, edges, states and moves
    nodes.py     finding a node whose id has changed its type
    features.py  the features of edges and turns
    geometry.py  the line of each edge, in the graph's coordinates and in metres
    headings.py  the direction of each edge at its ends, and the angles of turns

For GPS, start with `fixes.py`.

    fixes.py       from tracks of fixes to demonstrations
    candidates.py  the links and junctions near a fix
    spacing.py     how far an agent travels between two fixes
    detours.py     corrects that distance for the detours between sparse fixes
"""
