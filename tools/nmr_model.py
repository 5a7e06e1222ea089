"""The proton's free-induction decay in ¹³C-chloroform, as a Model. docs/nmr.md walks through it.

The proton is the left tensor factor. Its line is split by the carbon, whose state each half reports on.
"""

import numpy as np

from streamqt import Model, Plan

RATE_HZ, SAMPLES, COUPLING_HZ = 5000.0, 4096, 215.1
# The receiver rings for the first three samples. Samples before model time 0 carry no weight.
DEAD_SAMPLES = 3
SIGMA = 1.16e-3
# The thermal polarisation sets the true scale. This one keeps every state positive.
SCALE = 4 * 0.0333

IZ, IY = np.diag([0.5, -0.5]), np.array([[0, -0.5j], [0.5j, 0]])
CARBON = np.diag([1.0, 0.0]), np.diag([0.0, 1.0])
# 4 (P_0c − P_1c) for each state c of the carbon.
DIFFERENCES = {f"carbon{c}": 8 * np.kron(IZ, projector) for c, projector in enumerate(CARBON)}

TIMES_S = np.arange(SAMPLES) / RATE_HZ
SOLVENT = np.exp(np.outer(TIMES_S, 2j * np.pi * np.arange(285, 322) - 8))


def build(offset_hz, decay):
    lines_hz = offset_hz + np.array([-0.5, 0.5]) * COUPLING_HZ
    waves = np.exp(np.outer(TIMES_S, 2j * np.pi * lines_hz - decay))
    operators = SCALE * np.tensordot(waves, [np.kron(IZ + 1j * IY, each) for each in CARBON], axes=1)
    start_s = -DEAD_SAMPLES / RATE_HZ
    return Plan(operators, RATE_HZ, time_origin_s=start_s, iq=True, nuisance=SOLVENT, observables=DIFFERENCES)


model = Model(build, offset_hz=(-71, 3), decay=(3.5, 0.5))
