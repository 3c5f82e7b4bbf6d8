"""Large problems in vector lanes: sixteen states of one breadth-first front at a time."""
