"""The ODE drivers: segments, outputs, derivatives, error bars and events."""
