"""Effects, scaling, design columns and collinearity. Internal to maunderderiso."""

PART_OF_MAUNDERDERISO = True
