"""Effects, scaling, design columns and collinearity. Internal to maunderderiso."""
