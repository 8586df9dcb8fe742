"""Head lost along pipes."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hydrojax.network.params import Params
from hydrojax.network.topology import Headloss, Topology
from hydrojax.physics.constants import (
    CREEPING_VELOCITY,
    EPANET_GRAVITY,
    HAZEN_WILLIAMS,
    MANNING,
    MINOR_LOSS,
)
from hydrojax.physics.shapes import cross_section, magnitude, signed_power

PipeArray = Float[Array, " pipe"]
_LAMINAR_UNTIL, _TURBULENT_FROM = 2000.0, 4000.0
_ROUNDED_LOSS = 1e-4  # metres


def minor_resistance(coefficient: Array, diameter: Array) -> Array:
    """The `r` for which `r q|q|` is the head lost at fittings, `K v|v| / 2g`."""
    return MINOR_LOSS * coefficient / diameter**4


def creeping_flow(resistance: Array, diameter: Array) -> Array:
    """The flow within which a law is rounded off. Modellers all but shut a link with a huge loss
    coefficient, and the rounding is then narrowed so that it stays harmless."""
    creeping = CREEPING_VELOCITY * cross_section(diameter)
    return creeping / jnp.sqrt(1 + jnp.abs(resistance) * creeping**2 / _ROUNDED_LOSS)


def friction_factor(reynolds: PipeArray, relative_roughness: PipeArray) -> PipeArray:
    """Darcy's f: Hagen-Poiseuille, Swamee-Jain, and between them the cubic that meets both."""

    def swamee_jain(reynolds: PipeArray) -> PipeArray:
        viscous = 5.74 * jnp.exp(-0.9 * jnp.log(reynolds))
        return 0.25 / jnp.log10(relative_roughness / 3.7 + viscous) ** 2

    def laminar(reynolds: PipeArray) -> PipeArray:
        return 64 / reynolds

    width = jnp.full_like(reynolds, _TURBULENT_FROM - _LAMINAR_UNTIL)
    low, low_slope = jax.jvp(laminar, (jnp.full_like(width, _LAMINAR_UNTIL),), (width,))
    # Below turbulence this gives the cubic's upper end, so Swamee-Jain is evaluated only once.
    turbulent = reynolds >= _TURBULENT_FROM
    high, high_slope = jax.jvp(
        swamee_jain, (jnp.where(turbulent, reynolds, _TURBULENT_FROM),), (width,)
    )
    a = (reynolds - _LAMINAR_UNTIL) / width
    cubic = (1 - a) ** 2 * ((1 + 2 * a) * low + a * low_slope)
    cubic += a**2 * ((3 - 2 * a) * high - (1 - a) * high_slope)
    return jnp.where(turbulent, high, jnp.where(a > 0, cubic, laminar(reynolds)))


class Pipes(eqx.Module):
    """The parts of the pipe laws that do not depend on flow."""

    headloss: Headloss = eqx.field(static=True)
    resistance: PipeArray
    minor: PipeArray
    creeping_flow: PipeArray
    reynolds_per_flow: PipeArray | None = None
    relative_roughness: PipeArray | None = None

    def __init__(self, topology: Topology, params: Params) -> None:
        length, diameter, roughness = params.length, params.diameter, params.roughness
        area = cross_section(diameter)
        self.headloss = topology.options.headloss
        if self.headloss == Headloss.HAZEN_WILLIAMS:
            logarithm = 1.852 * jnp.log(roughness) + 4.871 * jnp.log(diameter)
            self.resistance = HAZEN_WILLIAMS * length * jnp.exp(-logarithm)
        elif self.headloss == Headloss.DARCY_WEISBACH:
            self.resistance = length / (2 * EPANET_GRAVITY * diameter * area**2)
            self.reynolds_per_flow = diameter / (area * params.viscosity)
            self.relative_roughness = roughness / diameter
        else:
            self.resistance = length * (roughness / (MANNING * area)) ** 2 / (diameter / 4) ** 1.333
        self.minor = minor_resistance(params.minor_loss, diameter)
        self.creeping_flow = creeping_flow(self.minor, diameter)

    def loss(self, flow: PipeArray) -> PipeArray:
        """Friction and minor losses, in metres, with the sign of the flow."""
        size = magnitude(flow, self.creeping_flow)
        if self.headloss == Headloss.HAZEN_WILLIAMS:
            friction = signed_power(flow, 1.852, self.creeping_flow)
        elif self.headloss == Headloss.DARCY_WEISBACH:
            assert self.reynolds_per_flow is not None and self.relative_roughness is not None
            factor = friction_factor(size * self.reynolds_per_flow, self.relative_roughness)
            friction = factor * flow * size
        else:
            friction = flow * size
        return self.resistance * friction + self.minor * flow * size
