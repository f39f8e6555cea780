"""How `max_time` is divided. Each is a share of the time that is left when its step begins."""

SEARCH = 0.85  # beside the final fit of what it finds
FIRST_SEARCH = 0.6  # beside that, and the further fits that a check may ask for
MOST = 0.75  # beside a shorter step that follows
ONE_OF_SEVERAL = 0.4  # a step of which others like it are expected to follow
START = 0.3  # what only leads up to a search
