"""A network's actions, zones and negative ids."""

import numpy as np
import pandas as pd
import pytest

import fastserd as fs

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*columns without numbers")

# Two parallel roads from 0 to 2, and a detour through 1.
MOVES = pd.DataFrame({"state": [0, 0, 0, 1], "next_state": [2, 2, 1, 2], "km": [1, 2.5, 1, 2]})
LOG_SHARES = -np.array([1, 2.5, 3]) - np.log(np.exp([-1, -2.5, -3]).sum())


@pytest.mark.parametrize(
    "actions",
    [[2, 0, 1, 0], [7, 3, 5, 3], ["old", "new", "lane", "old"], [9 * 10**9, 1, 8 * 10**9, 2]],
)
@pytest.mark.parametrize("rows", [[0, 1, 2, 3], [3, 2, 0, 1]])
def test_the_action_column_is_read_and_saved(actions, rows, tmp_path):
    model = fs.Model.from_network(MOVES.assign(action=actions).iloc[rows])
    trips = fs.Demonstrations(
        [([0, 2], actions[:1]), ([0, 2], actions[1:2]), ([0, 1, 2], actions[2:])]
    )
    fs.fit(model, trips).save(tmp_path / "result")
    for one in model, fs.load(tmp_path / "result").model:
        assert one.log_likelihood([-1], trips, each=True) == pytest.approx(LOG_SHARES)
    for drawn in model.sample([-50], 0, 2, rng=0), model.best_routes([-1], 0, 2):
        assert model.log_likelihood([-1], drawn) == pytest.approx(LOG_SHARES[0])
    labels = model.mdp.action_labels
    columns = [labels.index(str(x)) if labels else x for x in actions[:3]]
    assert model.flows([-1], 0, 2)[0, columns] == pytest.approx(np.exp(LOG_SHARES))


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        (["on", "on", "left", "on"], "row 1: state 0 has the action 'on' on row 0 too"),
        (["a", "b", None, "a"], "row 2: the action is missing"),
    ],
)
def test_actions_that_do_not_tell_moves_apart_are_ignored(actions, message):
    with pytest.warns(UserWarning, match=f"{message}, so the action column is ignored"):
        model = fs.Model.from_network(MOVES.assign(action=actions))
    trip = fs.Demonstrations([([0, 2], [1])])
    assert model.log_likelihood([-1], trip) == pytest.approx(LOG_SHARES[1])


@pytest.mark.parametrize("line", ["<FIRST THRU NODE> {}\t\t", "<first thru node>\t{}"])
def test_zones_of_a_tntp_file_get_a_warning(line, tmp_path):
    def read(first):
        rows = "".join(f"\t{u}\t{v}\t1.5\t;\n" for u, v in [(1, 4), (4, 2), (2, 5), (5, 3), (4, 5)])
        header = "<END OF METADATA>\n\n~\tinit_node\tterm_node\tlength\t;\n"
        path = tmp_path / "net.tntp"
        path.write_text(f"<NUMBER OF ZONES> 3\n{line.format(first)}\n{header}{rows}")
        fs.Model.from_network(path, columns={"state": "init_node", "next_state": "term_node"})

    read(1)
    with pytest.warns(UserWarning, match="<FIRST THRU NODE> 4 is not honoured.*node 2"):
        read(4)


@pytest.mark.parametrize("form", [list, np.array, lambda ids: np.array(ids, float), pd.Series])
def test_negative_link_ids_in_lists(form):
    ids = np.array([-7, -1, 1])
    moves = MOVES.assign(state=ids[MOVES.state], next_state=ids[MOVES.next_state])
    model = fs.Model.from_network(moves)
    for trips in (
        fs.Demonstrations([form([-7, -1, 1])]),
        fs.Demonstrations([form([-7, -1])], goals=form([1])),
        fs.Demonstrations.from_steps(form([-7, -1]), None, form([-1, 1]), episodes=[0, 0]),
    ):
        assert model.log_likelihood([-1], trips) == pytest.approx(LOG_SHARES[2])
    assert model.log_likelihood([-1], fs.Demonstrations([form([-1, 1])])) == pytest.approx(0)
    assert model.flows([-1], form([-1]), form([1])).sum() == pytest.approx(1)


@pytest.mark.parametrize(("in_network", "in_trips"), [(float, int), (int, float)])
def test_negative_ids_may_be_floats_in_either_table(in_network, in_trips):
    ids = np.array([-7, -1, 1], in_network)
    model = fs.Model.from_network(
        MOVES.assign(state=ids[[0, 0, 0, 1]], next_state=ids[[2, 2, 1, 2]])
    )
    trips = fs.Demonstrations.from_frame({"episode": [0, 0, 0], "state": ids.astype(in_trips)})
    assert model.log_likelihood([-1], trips) == pytest.approx(LOG_SHARES[2])


def test_a_negative_state_is_still_refused_where_there_is_none():
    with pytest.raises(ValueError, match=r"trajectory 0, step 0: .*'-3' is not among"):
        fs.Model.from_network(MOVES).log_likelihood([-1], fs.Demonstrations([[0, -3]]))
