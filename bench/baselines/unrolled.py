"""Baseline: batched soft value iteration as deep IRL usually writes it, under autograd."""

import math

import torch


def log_policy(reward, p, goals, next_states, discount: float, sweeps: int):
    """Return log π (N, S, A) after a fixed number of sweeps.

    `reward` is (N, S), and `p` is (N or 1, S, A, K). Inside, the state axis is last, so that
    operations run along contiguous rows.
    """
    p = discount * p.permute(0, 2, 3, 1).contiguous()
    successors = next_states.T.reshape(-1)
    if goals is not None:  # a goal's value is its terminal reward, without entropy or successors
        is_goal = (torch.arange(reward.shape[1]) == goals[:, None]).to(p.dtype)
        reward, p = reward - is_goal * math.log(p.shape[1]), p * (1 - is_goal)[:, None, None]
    v = torch.zeros_like(reward)
    for _ in range(sweeps):
        q = (p * v.index_select(1, successors).view(len(v), 1, *p.shape[2:])).sum(2)
        v = reward + q.logsumexp(1)
    return q.log_softmax(1).transpose(1, 2)
