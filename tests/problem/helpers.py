"""A small table of steps, and a readable form of demonstrations to compare it with."""

HEADER = "episode,step,state,action\n"
ROWS = ["1,0,café,go\n", "1,1,s10,\n", "1,2,s2,wait\n", "1,3,café,\n", "2,0,s2,go\n"]
CLEAN = HEADER + "".join(ROWS)
EXPECTED = [
    [("café", "go", "s10"), ("s10", None, "s2"), ("s2", "wait", "café")],
    [("s2", "go", None)],
]


def steps(demos):
    """Return each trajectory as a list of (state, action, next state), by label."""

    def names(numbers, labels):
        return [None if i < 0 else labels[i] if labels else i for i in numbers.tolist()]

    return [
        list(
            zip(
                names(one.states, one.state_labels),
                names(one.actions, one.action_labels),
                names(one.next_states, one.state_labels),
                strict=True,
            )
        )
        for one in (demos[[i]] for i in range(len(demos)))
    ]
