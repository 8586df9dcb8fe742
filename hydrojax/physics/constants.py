"""Physical constants. Those in the loss laws are EPANET's rounded ones, converted to SI."""

from hydrojax.network.units import FOOT, HORSEPOWER

GRAVITY = 9.81  # for inertance
EPANET_GRAVITY = 32.2 * FOOT
HAZEN_WILLIAMS = 4.727 * FOOT ** (4.871 - 3 * 1.852)
MANNING = 1.49 * FOOT ** ((2 - 1.333) / 2)
MINOR_LOSS = 0.02517 / FOOT  # 8 / (g pi^2)
SPECIFIC_WEIGHT = HORSEPOWER / (8.814 * FOOT**4)  # of water, N/m3

# Near this velocity, in m/s, each power law turns smoothly into a straight line through zero.
CREEPING_VELOCITY = 1e-4
# Linear resistances, in m per m3/s.
LEAST_RESISTANCE = 1e-10
OPEN_VALVE_RESISTANCE = 1e-6 / FOOT**2
SHUT_RESISTANCE = 1e8 / FOOT**2
# With inertia, a shut link must also outweigh inertance over the shortest step.
RIGID_SHUT_RESISTANCE = 1e14
# No real network has a head difference like this, in m. It marks demand that nothing can supply.
IMPOSSIBLE_HEAD = 1e4
# A device changes mode only when its condition fails by more than this. The flow is EPANET's,
# and exceeds what leaks through a shut link.
HEAD_TOLERANCE = 1e-6
FLOW_TOLERANCE = 1e-4 * FOOT**3
# With inertia, stopping that much flow is a blow that would open the device again, without end.
RIGID_FLOW_TOLERANCE = 1e-8
