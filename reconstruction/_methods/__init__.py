"""The third stage: estimate the frames at every position. `sparse4d._methods` lists the ways."""
