"""The deterministic limit: the terms of the equations and their time stepping."""
