"""Any ordinary differential equation as a step."""

from torchsparse.dynamics.ode.flow import ODEFlow

__all__ = ["ODEFlow"]
