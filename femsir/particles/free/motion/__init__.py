"""How free individuals move.

`brownian` moves one of them, exactly if its diffusion is the same everywhere; `tables` prepares that for a model. The
others take `drift_steps`, whose lengths come from `step_size` and whose pulls come from `mean_field`.
"""
