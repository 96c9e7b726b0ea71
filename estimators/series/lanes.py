"""Kernels that take one Gauss-Newton step for many snapshots at once, with one factor of the gain.

The last axis of each array is the lane, one for each snapshot, so that the processor's vector units work on them
together. A complex array is (count, 2, lanes). These release the interpreter's lock.
"""

import numba
import numpy as np

from estimators.arrays import Complexes, Floats, Indices
from estimators.model.rows import CURRENT, POWER, Codes

_LEAST_RATE = 0.02
SETTLED_J = 1e-4  # a last step that lowers J by less moves no normalised residual by more than 0.01
_lane_kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})


@_lane_kernel
def spread(state: Complexes, start: Indices, source: Indices, scale: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The state in every lane, and (rows, lanes) = mixing @ values', for values (lanes, measurements)."""
    x, by_row = np.empty((len(state), 2, len(values))), np.zeros((len(start) - 1, len(values)))
    for n in range(len(state)):
        for k in range(len(values)):
            x[n, 0, k], x[n, 1, k] = state[n].real, state[n].imag
    for r in range(len(by_row)):
        row = by_row[r]
        for p in range(start[r], start[r + 1]):
            m, factor = source[p], scale[p]
            for k in range(len(row)):
                row[k] += factor * values[k, m]
    return x, by_row


@_lane_kernel
def iterate(
    rows: tuple,
    test_weight: Floats,
    solver: tuple,
    tolerance: float,
    steps: int,
    value: Floats,
    x: Floats,
    progress: Floats,
) -> bool:
    """Takes up to so many steps, and returns whether no lane needs more. `progress` is (4, lanes): J, the largest
    tested residual, the last step's size, and 1 for a lane that has converged. One call does it all, since threads
    that came back for the interpreter's lock after each step would mostly wait for each other."""
    total, work = np.empty_like(x), np.empty_like(x)
    for _ in range(steps):
        statistics = _gradient(*rows, test_weight, value, x, total)
        taken, is_done = _step(*solver, total, x, work), True
        for k in range(x.shape[2]):
            size, rate = taken[0, k], max(taken[0, k] / progress[2, k], _LEAST_RATE)
            converged = (2 * rate if rate < 0.5 else 1.0) * size < tolerance and taken[1, k] < SETTLED_J
            progress[0, k], progress[1, k] = statistics[0, k], statistics[1, k]
            progress[2, k], progress[3, k] = size, converged
            is_done &= converged or not size < 1
        if is_done:
            return True
    return False


@_lane_kernel
def _gradient(
    node: Indices,
    entry_start: Indices,
    column: Indices,
    admittance: Complexes,
    row_start: Indices,
    quantity: Codes,
    direction: Complexes,
    weight: Floats,
    test_weight: Floats,
    value: Floats,
    x: Floats,
    total: Floats,
) -> Floats:
    """total = H' W r, for rows of powers, voltage magnitudes and zero currents. Returns (2, lanes): J, and the largest
    r^2 times its `test_weight`."""
    lanes = x.shape[2]
    statistics, work = np.zeros((2, lanes)), np.empty((6, lanes))
    objective, largest = statistics[0], statistics[1]
    i_re, i_im, u_re, u_im, b_re, b_im = work[0], work[1], work[2], work[3], work[4], work[5]
    total.fill(0.0)
    for t in range(len(node)):
        work.fill(0.0)
        v_re, v_im, g_re, g_im = x[node[t], 0], x[node[t], 1], total[node[t], 0], total[node[t], 1]
        flows = entry_start[t + 1] > entry_start[t] + 1 or admittance[entry_start[t]] != 0
        for p in range(entry_start[t], entry_start[t + 1] if flows else entry_start[t]):
            c, s, x_re, x_im = admittance[p].real, admittance[p].imag, x[column[p], 0], x[column[p], 1]
            for k in range(lanes):
                i_re[k] += c * x_re[k] - s * x_im[k]
                i_im[k] += c * x_im[k] + s * x_re[k]
        for r in range(row_start[t], row_start[t + 1]):
            w, tested, c, s, z = weight[r], test_weight[r], direction[r].real, direction[r].imag, value[r]
            if w == 0.0:
                continue
            if quantity[r] == POWER:  # u gathers w r times the direction, of which both slopes are multiples
                for k in range(lanes):
                    active = v_re[k] * i_re[k] + v_im[k] * i_im[k]
                    e = z[k] - c * active + s * (v_im[k] * i_re[k] - v_re[k] * i_im[k])
                    u_re[k] += w * c * e
                    u_im[k] += w * s * e
                    objective[k] += w * e * e
                    largest[k] = max(largest[k], tested * e * e)
            elif quantity[r] == CURRENT:  # it is tested whole, by its first row
                for k in range(lanes):
                    e = s * i_im[k] - c * i_re[k]
                    b_re[k] += w * c * e
                    b_im[k] += w * s * e
                    objective[k] += w * e * e
                    largest[k] = max(largest[k], tested * (i_re[k] * i_re[k] + i_im[k] * i_im[k]))
            else:
                for k in range(lanes):
                    size = np.sqrt(v_re[k] * v_re[k] + v_im[k] * v_im[k])
                    e = z[k] - size
                    pull = w * e / size
                    g_re[k] += pull * v_re[k]
                    g_im[k] += pull * v_im[k]
                    objective[k] += w * e * e
                    largest[k] = max(largest[k], tested * e * e)
        if not flows:
            continue
        for k in range(lanes):
            g_re[k] += u_re[k] * i_re[k] + u_im[k] * i_im[k]
            g_im[k] += u_re[k] * i_im[k] - u_im[k] * i_re[k]
        for k in range(lanes):
            b_re[k] += u_re[k] * v_re[k] - u_im[k] * v_im[k]
            b_im[k] -= u_re[k] * v_im[k] + u_im[k] * v_re[k]
        for p in range(entry_start[t], entry_start[t + 1]):
            c, s, to_re, to_im = admittance[p].real, admittance[p].imag, total[column[p], 0], total[column[p], 1]
            for k in range(lanes):
                to_re[k] += c * b_re[k] - s * b_im[k]
                to_im[k] -= c * b_im[k] + s * b_re[k]
    return statistics


@_lane_kernel
def _step(
    order: Indices, start: Indices, row: Indices, a: Floats, then: Complexes, total: Floats, x: Floats, y: Floats
) -> Floats:
    """x += T G^-1 T' total, where G was factored at the state `then` and T turns each node by its angle since. `y` is
    room to work, and T overwrites `total`. Returns (2, lanes): the step's largest part, and by how much it lowers J."""
    lanes = x.shape[2]
    statistics = np.zeros((2, lanes))
    largest, lowered = statistics[0], statistics[1]
    for j in range(len(order)):
        n = order[j]
        c, s, x_re, x_im, g_re, g_im, u, v = (
            then[n].real,
            then[n].imag,
            x[n, 0],
            x[n, 1],
            total[n, 0],
            total[n, 1],
            y[j, 0],
            y[j, 1],
        )
        for k in range(lanes):
            u[k], v[k] = g_re[k], g_im[k]
        for k in range(lanes):
            re, im = x_re[k] * c + x_im[k] * s, x_im[k] * c - x_re[k] * s
            inverse = 1.0 / np.sqrt(re * re + im * im)
            g_re[k], g_im[k] = re * inverse, im * inverse
        for k in range(lanes):
            u[k], v[k] = u[k] * g_re[k] + v[k] * g_im[k], v[k] * g_re[k] - u[k] * g_im[k]
    for j in range(len(order)):
        u, v = y[j, 0], y[j, 1]
        for p in range(np.uint32(start[j] + 1), start[j + 1]):
            a0, a1, a2, a3, to_u, to_v = a[p, 0], a[p, 1], a[p, 2], a[p, 3], y[row[p], 0], y[row[p], 1]
            for k in range(lanes):
                first, second = u[k], v[k]
                to_u[k] -= a0 * first + a1 * second
                to_v[k] -= a2 * first + a3 * second
    for j in range(len(order) - 1, -1, -1):
        top, u, v = start[j], y[j, 0], y[j, 1]
        a0, a1, a3 = a[top, 0], a[top, 1], a[top, 3]
        for k in range(lanes):
            first, second = a0 * u[k] + a1 * v[k], a1 * u[k] + a3 * v[k]
            lowered[k] += first * u[k] + second * v[k]
            u[k], v[k] = first, second
        for p in range(np.uint32(top + 1), start[j + 1]):
            a0, a1, a2, a3, of_u, of_v = a[p, 0], a[p, 1], a[p, 2], a[p, 3], y[row[p], 0], y[row[p], 1]
            for k in range(lanes):
                first, second = of_u[k], of_v[k]
                u[k] -= a0 * first + a2 * second
                v[k] -= a1 * first + a3 * second
        x_re, x_im, t_re, t_im = x[order[j], 0], x[order[j], 1], total[order[j], 0], total[order[j], 1]
        for k in range(lanes):
            re, im = u[k] * t_re[k] - v[k] * t_im[k], u[k] * t_im[k] + v[k] * t_re[k]
            x_re[k] += re
            x_im[k] += im
            largest[k] = max(largest[k], abs(re), abs(im))
    return statistics


@_lane_kernel
def drift(first: Indices, second: Indices, then: Complexes, x: Floats) -> Floats:
    """By lane: the largest change since `then` of V[first] conj(V[second]), of which every slope is made."""
    largest = np.zeros(x.shape[2])
    for p in range(len(first)):
        was = then[first[p]] * np.conj(then[second[p]])
        a_re, a_im, b_re, b_im = x[first[p], 0], x[first[p], 1], x[second[p], 0], x[second[p], 1]
        for k in range(len(largest)):
            re = a_re[k] * b_re[k] + a_im[k] * b_im[k] - was.real
            im = a_im[k] * b_re[k] - a_re[k] * b_im[k] - was.imag
            largest[k] = max(largest[k], re * re + im * im)
    return np.sqrt(largest)


@_lane_kernel
def scatter(x: Floats, island: Indices, reference: Indices, given: Complexes, states: Complexes) -> None:
    """states (lanes, nodes) = x, with each island turned so that its `reference` node has the `given` direction."""
    turn = np.empty((len(reference), len(states)), np.complex128)
    for number, n in enumerate(reference):
        for k in range(len(states)):
            inverse = 1.0 / np.sqrt(x[n, 0, k] ** 2 + x[n, 1, k] ** 2)
            turn[number, k] = given[number] * complex(x[n, 0, k] * inverse, -x[n, 1, k] * inverse)
    for n in range(len(x)):
        for k in range(len(states)):
            states[k, n] = complex(x[n, 0, k], x[n, 1, k]) * turn[island[n], k]
