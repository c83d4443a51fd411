"""Cox models as the formulas state them, for one covariate `x`. No code is the library's."""

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.optimize import linprog
from scipy.special import softmax


def risk_sets(study, move, clock):
    """For each time of the move: the time, and (weight, x, whether it moves) of those at risk."""
    source, target = move
    sets = {}
    if clock == "waiting":
        visits = study.visits(source)
        for wait in {w for _, _, w, to in visits if to == target}:
            sets[wait] = [
                (weight, _x_in_visit(subject, source, time, wait), to == target)
                for subject, time, weight, to in study.risk_set(visits, wait)
            ]
    else:
        for t in study.times:
            sets[t] = [
                (study.weight(i, t), s.x_at(t - 1e-9), s.state_at(t) == target)
                for i, s in enumerate(study.subjects)
                if s.entry < t <= s.end and s.state_before(t) == source
            ]
    return [
        (t, np.array(own, float).T) for t, own in sorted(sets.items()) if any(r[2] for r in own)
    ]


def _x_in_visit(subject, state, time, wait):
    if wait > 0:
        return subject.x_at(time - 1e-9)
    rows = (r.x for r in subject.rows if r.state == state and r.start == time)
    return next(rows, subject.rows[-1].x)  # One censored on entry has no row there.


def score(sets, beta, efron):
    total = 0.0
    for _, (weight, x, moves) in sets:
        risk, d = weight * np.exp(beta * x), int(moves.sum())
        for k in range(d):
            left = risk * (1 - moves * efron * k / d)
            total += (weight * moves) @ (x - left @ x / left.sum()) / d
    return total


def jumps(sets, beta):
    """Each time's exits, and its Breslow denominator."""
    return {t: (w @ moves, w @ np.exp(beta * x)) for t, (w, x, moves) in sets}


def hazard_matrices(states, hazards, last):
    """(whole times, from, to), from {move: {time: hazard}}. Rows are scaled down to a sum of 1."""
    table = np.zeros((last + 1, len(states), len(states)))
    for (source, target), own in hazards.items():
        for time, hazard in own.items():
            if time <= last:
                table[round(time), states.index(source), states.index(target)] = hazard
    return table / np.maximum(table.sum(axis=2, keepdims=True), 1)


def markov(states, hazards, given, s, last):
    """(whole times from s, states)"""
    path = [np.eye(len(states))[states.index(given)]]
    for step in hazard_matrices(states, hazards, last)[s + 1 :]:
        path.append(path[-1] + path[-1] @ step - path[-1] * step.sum(axis=1))
    return np.array(path)


def semi_markov(states, hazards, given, waited, last):
    """(whole waits from `waited`, states), by following the chance of each state and wait in it."""
    table, n = hazard_matrices(states, hazards, last), len(states)
    held, entering, path = np.zeros((last + 1, n)), np.zeros(n), []
    if waited:
        held[int(waited), states.index(given)] = 1
    else:
        entering[states.index(given)] = 1
    for _ in range(int(waited), last + 1):
        while entering.sum() > 1e-16:  # Waits of 0.
            held[0] += entering * (1 - table[0].sum(axis=1))
            entering = entering @ table[0]
        path.append(held.sum(axis=0))
        held = np.roll(held, 1, axis=0)
        entering = np.einsum("wj,wjk->k", held, table)
        held *= 1 - table.sum(axis=2)
    return np.array(path)


def grouped_log_likelihood(rows, coefficients, log_rates):
    """`rows` are (weight, terms, first day, last day, exit or None). `coefficients` is (exits,
    terms), and `log_rates` maps each day on which some leave to its (exits,)."""
    value = 0.0
    for weight, terms, first, last, exit_ in rows:
        for day in log_rates.keys() & range(first, last + 1):
            hazards = np.exp(coefficients @ terms + log_rates[day])
            whole = hazards.sum()
            leaves = day == last and exit_ is not None
            value += weight * (
                np.log(hazards[exit_] / whole * -np.expm1(-whole)) if leaves else -whole
            )
    return value


def partial_likelihood(enter, leave, moves, terms, weight, coefficients, efron):
    """The log likelihood and the information. `terms` is (spells, terms)."""
    risk, value, information = weight * np.exp(terms @ coefficients), 0.0, 0.0
    for time in np.unique(leave[moves]):
        there, gone = (enter < time) & (time <= leave), moves & (leave == time)
        value += weight[gone] @ (terms[gone] @ coefficients)
        for k in range(d := int(gone.sum())):
            left, share = risk * there * (1 - gone * efron * k / d), weight[gone].mean()
            gaps = terms - left @ terms / left.sum()
            value -= share * np.log(left.sum())
            information += share * (gaps.T * left) @ gaps / left.sum()
    return value, information


def efron_rates(study, moves, clock, betas, x):
    """{move: {time: (rate, exits)}} for a patient, from each time's leavers by any exit."""
    found = {}
    for move in moves:
        sets = {
            other: dict(risk_sets(study, other, clock)) for other in moves if other[0] == move[0]
        }
        found[move] = {}
        for t, (weight, terms, own) in sets[move].items():
            leaves = sum(other[t][2] for other in sets.values() if t in other)
            risk = weight * np.exp(betas[move] * terms)
            share = risk @ leaves / risk.sum()
            hazard = 1e4 if share > 1 - 1e-9 else -np.log1p(-share)
            rate = weight @ own / (risk @ leaves) * hazard * np.exp(betas[move] * x)
            found[move][t] = rate, weight @ own
    return found


def as_chances(rates):
    """From {move: {time: rate}}: the first exit ends the interval."""

    def chance(source, t, rate):
        whole = sum(own.get(t, 0) for move, own in rates.items() if move[0] == source)
        return rate / whole * -np.expm1(-whole)

    return {m: {t: chance(m[0], t, rate) for t, rate in own.items()} for m, own in rates.items()}


def limiting_coefficients(start, stop, exits, x, w):
    """Where Breslow's likelihood is highest, with NaN for what is not finite there. A linear
    program finds who can be pushed out of which risk set without lowering it."""
    at_risk = (start < stop[:, None]) & (stop >= stop[:, None]) & exits[:, None]
    i, j = np.nonzero(at_risk)
    gaps, p = x[i] - x[j], x.shape[1]
    bounds = [(None, None)] * p + [(0, 1)] * len(i)
    costs, rules = np.r_[np.zeros(p), -np.ones(len(i))], sparse.hstack([-gaps, sparse.eye(len(i))])
    out = linprog(costs, rules, np.zeros(len(i)), bounds=bounds).x[p:] > 0.5
    at_risk[i[out], j[out]] = False
    basis = orth(gaps[~out].T, 1e-9)
    z, beta = x @ basis, np.zeros(basis.shape[1])
    for _ in range(200):
        shares = softmax(np.where(at_risk[exits], z @ beta + np.log(w), -np.inf), axis=1)
        centred = z - (means := shares @ z)[:, None]
        information = np.einsum("i,ij,ija,ijb->ab", w[exits], shares, centred, centred)
        step = np.linalg.solve(information, w[exits] @ (z[exits] - means))
        beta += step / (1 + np.abs(step).max(initial=0))
    return np.where((basis**2).sum(axis=1) > 1 - 1e-12, basis @ beta, np.nan)
