"""The chaotic bat algorithm (Adarsh et al., 2016), section 4."""

import math

from gridclear.solvers.kernels.curves import Record
from gridclear.solvers.kernels.jit import compiled, kernel
from gridclear.solvers.kernels.randoms import uniform
from gridclear.solvers.papers.operators import (
    Swarm,
    busy,
    copy,
    evaluate,
    next_turn,
    other,
    scatter,
    signed,
)
from gridclear.solvers.segments import Records

_LOUDNESS, _PULSE_RATE, _FIRST_PULSE_RATE = 0, 1, 2


@compiled
def _fly(s: Swarm, p: Record, i: int) -> None:
    x, velocity = s.x[i], s.memory[i]
    frequency = p.frequency_min + uniform(s.stream) * (p.frequency_max - p.frequency_min)  # eq. 14
    for d in range(len(x)):
        velocity[d] += frequency * (x[d] - s.best[d])  # eq. 15
        x[d] += velocity[d]  # eq. 16
    s.fitness[i] = evaluate(s, x)


@compiled
def _walk(s: Swarm, i: int) -> None:
    loudness = s.notes[_LOUDNESS, i]
    centre = s.best if uniform(s.stream) > s.notes[_PULSE_RATE, i] else s.x[other(s, i, i, i)]
    for d in range(len(centre)):
        s.trial[d] = centre[d] + signed(s) * loudness  # eq. 17
    fitness = evaluate(s, s.trial)
    if fitness < s.fitness[i] and uniform(s.stream) < loudness:  # eq. 18
        s.fitness[i] = fitness
        copy(s.trial, s.x[i])


@kernel
def advance(s: Swarm, parameters: Records) -> None:
    p, now = parameters[0], s.state[0]
    now.absolute = p.penalty  # eq. 23
    while busy(s):
        i, bat = now.member, s.notes[:, now.member]
        if now.iteration == 0:
            scatter(s, i)
            bat[_LOUDNESS] = uniform(s.stream)
            bat[_PULSE_RATE] = bat[_FIRST_PULSE_RATE] = uniform(s.stream)
        else:
            _fly(s, p, i)
            _walk(s, i)
            rise = 1 - math.exp(-p.gamma * now.iteration)
            bat[_PULSE_RATE] = bat[_FIRST_PULSE_RATE] * rise  # eq. 20
            bat[_LOUDNESS] *= (
                p.chaos * bat[_LOUDNESS] * math.sin(math.pi * bat[_LOUDNESS])
            )  # eq. 21
        next_turn(s, 1)
