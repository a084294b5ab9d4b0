"""Mirrors that shape a lamp's light: their design, their surface, and a ray tracer that checks them."""

from .design import Reflector

__all__ = ["Reflector"]
