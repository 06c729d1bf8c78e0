"""The life-cycle model: its study, equations, fits, analyses and report."""
