"""From runs to a tracker: the sensors, the window of past readings, and the filter."""
